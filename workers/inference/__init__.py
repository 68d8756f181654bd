"""Placebo intervals and robustness checks, shared by the methods."""
