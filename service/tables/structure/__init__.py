"""Tells the rows of a file that people lay out apart: titles, headers, data, totals, notes."""
