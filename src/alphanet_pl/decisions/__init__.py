"""Rules that turn a head's scores into answers."""
