"""What a linear classifier achieves. Nothing here knows how the classifier was made."""
