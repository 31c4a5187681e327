"""Model selection on held-out samples: folds, tuning, class priors and budgets."""
