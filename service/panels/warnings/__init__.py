"""Finds what looks wrong in a grid: totals among the donors, and incomplete periods."""
