"""Users' feature files and our own bundle folders."""
