"""Estimates that are rising functions of another."""

import math
from collections.abc import Callable

from service.schemas.results.common import Estimate

# The exponential of anything much larger overflows.
LARGEST_LOGARITHM = 700


def cumulative_effect(att: Estimate, cells: int) -> Estimate:
    return mapped(att, lambda amount: amount * cells)


def mapped(att: Estimate, rising: Callable[[float], float]) -> Estimate:
    """Apply a rising function to the estimate and its ends, which leaves the p-value."""
    amounts = {"estimate": att.estimate, "lower": att.lower, "upper": att.upper}
    moved = {name: rising(value) for name, value in amounts.items() if value is not None}
    return att.model_copy(update={**moved, "standard_error": None})


def relative_effect(att: Estimate, baseline: float, logged: bool = False) -> Estimate:
    """The effect over the mean counterfactual. A larger effect means a smaller counterfactual.

    If the outcome is a logarithm, the effect already is the logarithm of a ratio.
    """
    if logged:
        fits = all(end is None or end < LARGEST_LOGARITHM for end in (att.estimate, att.upper))
        return mapped(att, math.expm1) if fits else Estimate(estimate=None)
    if att.estimate is None or not baseline:
        return Estimate(estimate=None)
    estimate = att.estimate / abs(baseline)
    if att.lower is None or att.upper is None or att.upper - att.estimate >= abs(baseline):
        # Where the counterfactual may be zero, the ratio has no bounds.
        return Estimate(estimate=estimate)
    lower, upper = sorted(
        end / abs(baseline - (end - att.estimate)) for end in (att.lower, att.upper)
    )
    return Estimate(
        estimate=estimate, lower=lower, upper=upper, level=att.level, p_value=att.p_value
    )
