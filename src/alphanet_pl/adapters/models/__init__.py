"""A live PyTorch model: finding its head, reading its features, and replacing the head."""
