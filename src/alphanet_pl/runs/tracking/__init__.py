"""A job in W&B, TensorBoard or any other of Lightning's loggers, while it runs."""
