"""Synthetic blip effects: the fit, its stored terms, and the answers drawn from them."""

from workers.estimators.blips.estimator import estimate

__all__ = ["estimate"]
