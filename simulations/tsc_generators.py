"""The four generators of "Targeted Synthetic Control Method" (Wang et al. 2026, Appendix E.1).

No unit is treated. The paper takes unit 0 as the target, and the last 1, 5 or 10 periods as the
post-period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from service.schemas.base import Floats

COVARIATES = 12
HINGE_TIME = 10


class Simulated(NamedTuple):
    outcome: Floats
    """(N, T)"""
    covariates: Floats
    """(N, 12), each uniform on [0, 10]."""
    expected: Floats
    """(N, T) the outcome without its noise; for a binary one, its probability."""


class Design(NamedTuple):
    mean: Callable[[Floats, Floats, np.random.Generator], Floats]
    """Covariates (N, 12) and times 1..T -> (N, T)."""
    periods: int = 50
    noise: float = 1.0


def _linear(x: Floats, t: Floats, random: np.random.Generator) -> Floats:
    total: Floats = x.sum(axis=1, keepdims=True)
    return 0.1 * t + 0.12 * total + 0.004 * total * t


def _hinge(x: Floats, t: Floats, random: np.random.Generator) -> Floats:
    # The covariates' hinge lies at 0 and they are positive, so it is linear in them.
    mean: Floats = x.mean(axis=1, keepdims=True)
    late: Floats = np.maximum(t - HINGE_TIME, 0)
    return 0.07 * t + (0.25 * COVARIATES + 0.1) * mean + (0.04 + 0.02 * mean) * late


def _quadratic(x: Floats, t: Floats, random: np.random.Generator) -> Floats:
    # Equation 41 leaves its index free. Summed over the covariates, its linear term vanishes.
    mean: Floats = x.mean(axis=1, keepdims=True)
    level: Floats = 0.03 * np.square(x - mean).sum(axis=1, keepdims=True)
    return 0.09 * t + 0.002 * t**2 + level + mean * (0.1 + 0.01 * t + 0.005 * mean)


def _time_varying(x: Floats, t: Floats, random: np.random.Generator) -> Floats:
    z = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-6)
    tau = (t - 1) / (len(t) - 1)
    factors = np.array([tau - 0.5, (tau - 0.5) ** 2 - 1 / 12, np.sin(2 * np.pi * tau)])
    loadings = np.column_stack(
        [z[:, :3] @ [1.0, -0.6, 0.4], z[:, 3:6] @ [1.2, -0.5, 0.3], z[:, 6:9] @ [0.8, 0.4, -0.7]]
    )
    loadings *= np.array([2, 4, 1]) / (loadings.std(axis=0) + 1e-6)
    loadings[0, 1] += 2  # The target alone bends more, so it is not exchangeable with the donors.
    level = z[:, :3] @ [0.6, -0.4, 0.3] + 0.8 * random.normal(size=len(x))
    mean: Floats = level[:, None] + 2 + 18 * tau + 14 * tau**2 + loadings @ factors
    return mean


DESIGNS = {
    "linear": Design(_linear),
    "hinge": Design(_hinge),
    "quadratic": Design(_quadratic),
    "time_varying": Design(_time_varying, periods=100, noise=0.8),
}


def simulate_tsc(
    random: np.random.Generator, name: str, *, units: int = 5, binary: bool = False
) -> Simulated:
    """One panel from a design of DESIGNS; the paper has four donors and the target."""
    design = DESIGNS[name]
    covariates = random.uniform(0, 10, (units, COVARIATES))
    mean = design.mean(covariates, np.arange(1.0, design.periods + 1), random)
    outcome = mean + design.noise * random.normal(size=mean.shape)
    if not binary:
        return Simulated(outcome, covariates, mean)
    probability = (outcome - outcome.min()) / np.ptp(outcome)
    return Simulated(random.binomial(1, probability).astype(float), covariates, probability)
