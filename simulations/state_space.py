"""Panels drawn from TASC's own model, as in the Q-R study of Rho et al. (2026)."""

import numpy as np

from service.schemas.base import Floats


def simulate_state_space(
    rng: np.random.Generator,
    units: int = 38,
    periods: int = 100,
    dimension: int = 5,
    state_variance: float = 0.01,
    noise_variance: float = 0.01,
    spectral_radius: float = 0.95,
) -> Floats:
    """(units, periods) from x[t] = A x[t-1] + N(0, q I) and y[t] = H x[t] + N(0, r I).

    H is standard normal, A is normal and scaled to the spectral radius, and x[0] ~ N(0, q I).
    No unit is treated, and all are exchangeable.
    """
    transition = rng.standard_normal((dimension, dimension))
    transition *= spectral_radius / np.abs(np.linalg.eigvals(transition)).max()
    loadings = rng.standard_normal((units, dimension))
    states = rng.normal(0, np.sqrt(state_variance), (periods + 1, dimension))
    for period in range(periods):
        states[period + 1] += transition @ states[period]
    panel = rng.normal(0, np.sqrt(noise_variance), (units, periods))
    panel += loadings @ states[1:].T
    return panel
