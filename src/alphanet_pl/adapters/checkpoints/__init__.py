"""Reading a head from a checkpoint, and writing a corrected one back."""
