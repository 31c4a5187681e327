"""What the methods that fit whole linear heads share: statistics, the solver, sampled softmax."""
