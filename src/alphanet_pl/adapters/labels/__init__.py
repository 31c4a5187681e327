"""Reading labels, and matching them to the rows of a head."""
