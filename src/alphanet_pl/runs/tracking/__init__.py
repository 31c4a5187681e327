"""Copies of finished runs in W&B or TensorBoard."""
