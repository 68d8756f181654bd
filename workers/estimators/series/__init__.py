"""The method `series`."""

from workers.estimators.series.estimator import apply, fit, warm_up

__all__ = ["apply", "fit", "warm_up"]
