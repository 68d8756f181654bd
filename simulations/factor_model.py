"""Untreated panels whose units are exchangeable, so that any of them can be called treated."""

import numpy as np
from scipy.signal import lfilter

from service.panels.grid.assignment import NEVER, Assignment
from service.panels.grid.panel import Panel
from service.panels.grid.traits import Traits
from service.schemas.base import Floats
from service.schemas.study import Study

FACTORS = 3
NOISE_MEMORY = 0.5
# A placebo study, for running a method directly on a `treated_panel`.
STUDY = Study.model_validate(
    {"panel": {"unit": "unit", "time": "time", "outcome": "y"}, "inference": {"method": "placebo"}}
)


def factor_outcomes(
    random: np.random.Generator, units: int, periods: int, *, heavy_tails: bool = False
) -> Floats:
    """y[i, t] = 50 + level[i] + trend[t] + loadings[i] . factors[t] + noise[i, t].

    The trend and the three factors are random walks. The noise is AR(1), with shocks whose
    standard deviation differs between units around a median of 1; they are normal, or Student's
    t with 3 degrees of freedom.
    """
    walks = 0.5 * random.normal(size=(1 + FACTORS, periods)).cumsum(axis=1)
    loadings = np.column_stack([np.ones(units), random.normal(size=(units, FACTORS))])
    shape = (units, periods)
    shocks = random.standard_t(3, shape) / np.sqrt(3) if heavy_tails else random.normal(size=shape)
    noise = lfilter([1.0], [1.0, -NOISE_MEMORY], shocks) * random.lognormal(0, 0.3, (units, 1))
    outcomes: Floats = random.normal(50, 3, (units, 1)) + loadings @ walks + noise
    return outcomes


def market_outcomes(random: np.random.Generator, markets: int, days: int) -> Floats:
    """Daily sales: the factor model in logarithms, with skewed sizes and a weekly season."""
    week = random.normal(0, 0.1, 7) + random.normal(0, 0.03, (markets, 7))
    moves = 0.03 * (factor_outcomes(random, markets, days) - 50) + week[:, np.arange(days) % 7]
    return random.lognormal(6, 1, (markets, 1)) * np.exp(moves)


def treated_panel(outcomes: Floats, starts: list[int], effect: float = 0.0) -> Panel:
    """Treat the first units from these period indices on, with a constant effect."""
    units, periods = outcomes.shape
    first_treated = np.array([*starts, *[NEVER] * (units - len(starts))])
    assignment = Assignment.staying_on(first_treated, periods)
    return Panel(
        units=tuple(f"u{row}" for row in range(units)),
        periods=tuple(range(1, periods + 1)),
        outcome=outcomes + effect * assignment.treated,
        assignment=assignment,
        covariates={},
        traits=Traits.plain(units),
    )
