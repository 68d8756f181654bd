"""Synthetic blip effects: scores from features, then a chain of small regressions on them."""
