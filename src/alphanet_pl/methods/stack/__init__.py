"""Stack: a weighted sum of linear heads, with weights that are fitted to out-of-fold scores."""
