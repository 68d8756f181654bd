"""From uploaded bytes to a table, and from a table to validated arrays."""
