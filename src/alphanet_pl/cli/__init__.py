"""The command line. Modules here import PyTorch only once a command needs it."""
