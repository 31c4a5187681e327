"""The method of Chang, Koushik et al."""
