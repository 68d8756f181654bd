"""Postgres tables, and one function for each change of state."""
