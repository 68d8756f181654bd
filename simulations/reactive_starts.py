"""Units that start one lasting treatment at random, by their traits, or after a bad period.

    y_t = level + loading_t * sensitivity + noise_t + EFFECT * treated_t

The level and the sensitivity are a unit's hidden traits, and the noise is autoregressive.
"""

from typing import Literal

import numpy as np

from service.panels.actions.building import ActionHistory, ActionPanel

EFFECT = 1.0
Driver = Literal["chance", "traits", "shock", "outcome"]


def simulate_starts(
    units: int,
    driver: Driver,
    *,
    seed: int = 0,
    pre_periods: int = 10,
    periods: int = 4,
    covariates: int = 0,
    persistence: float = 0.0,
) -> ActionPanel:
    """`shock`: units start after bad noise. `outcome`: after a low outcome, whatever its cause."""
    rng = np.random.default_rng(seed)
    length = pre_periods + periods
    traits = rng.normal(size=(units, 2))
    noise = rng.normal(size=(units, length))
    for period in range(1, length):
        noise[:, period] *= np.sqrt(1 - persistence**2)
        noise[:, period] += persistence * noise[:, period - 1]
    outcome = 2 * traits[:, :1] + traits[:, 1:] * rng.normal(size=length) + noise
    treated = np.zeros((units, length), dtype=np.int32)
    for period in range(pre_periods, length):
        push = {
            "chance": np.zeros(units),
            "traits": -traits.sum(axis=1) / np.sqrt(2),
            "shock": -noise[:, period - 1],
            "outcome": -outcome[:, period - 1] / 2,
        }[driver]
        treated[:, period] = treated[:, period - 1] | (push + rng.logistic(size=units) > 2)
    outcome += EFFECT * treated
    measured = traits @ rng.normal(size=(2, covariates))
    measured += 0.5 * rng.normal(size=measured.shape)
    return ActionPanel(
        units=tuple(f"u{unit}" for unit in range(units)),
        covariates=tuple(f"x{index}" for index in range(covariates)),
        feature_periods=tuple(range(pre_periods)),
        periods=tuple(range(pre_periods, length)),
        actions=("0", "1"),
        control=(0,) * length,
        features=np.hstack([measured, outcome[:, :pre_periods]]),
        history=ActionHistory(treated[:, pre_periods:], outcome[:, pre_periods:]),
        warnings=(),
    )
