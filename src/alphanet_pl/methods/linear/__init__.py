"""Building blocks of the methods that fit a new linear head: statistics, terms and solvers."""
