"""From users' samples to a checked bundle: arrays, tables and objects, classes and labels."""
