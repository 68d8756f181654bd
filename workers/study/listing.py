"""Lays out each treated unit and each placebo for the result."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from service.panels.grid.assignment import State
from service.schemas.base import Floats, nullable
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Placebo, PlaceboStudy, UnitEffects
from workers.context import Run
from workers.inference.calibration import estimates, listed, normal_margins
from workers.inference.units import Bands, fit_errors
from workers.study.fit_warnings import fails
from workers.study.placebos import NamedPaths

# Placebo gaps kept in one result: about 10 MB of JSON.
MAX_PLACEBO_CELLS = 500_000
STATE_NAMES = np.array([state.name.lower() for state in State], dtype=object)
PREDICTED = ("counterfactual", "lower", "upper", "effect", "level", "p_value")

Episode = tuple[NamedPaths, Bands, int]
"""A unit's row among some paths."""


def unit_effects(
    fitted: Sequence[NamedPaths], bands: Sequence[Bands], run: Run
) -> list[UnitEffects]:
    """Every treated unit that has an estimate, by its first start and then its name."""
    episodes: dict[str, list[Episode]] = {}
    for each, its_bands in zip(fitted, bands, strict=True):
        for row, unit in enumerate(each.units):
            episodes.setdefault(unit, []).append((each, its_bands, row))
    found: list[UnitEffects] = []
    for unit in sorted(episodes, key=lambda unit: (episodes[unit][0][0].pre_periods, unit)):
        run.monitor.progress("units", len(found), len(episodes))
        found.append(_joined(unit, episodes[unit]))
    return found


def _joined(unit: str, episodes: Sequence[Episode]) -> UnitEffects:
    """The first episode gives the pre-period and the weights. No path runs between episodes."""
    first, bands, row = episodes[0]
    panel, at = first.panel, first.rows[row]
    effects = bands.unit_effects(row, unit, first.first_treated, panel.periods)
    effects.state = STATE_NAMES[panel.assignment.states[at]].tolist()
    if first.weights is not None:
        effects.weights = _by_donor(first.weights[row], first.donor_names)
    if first.one_step is not None:
        steps = [None, *nullable(first.one_step[row])]
        effects.one_step_ahead = steps + [None] * (len(panel.periods) - len(steps))
    rest = [None] * (len(panel.periods) - len(first.is_post))
    if rest or panel.assignment.has_returns:
        effects.observed = nullable(panel.outcome[at])
    for name in PREDICTED:
        getattr(effects, name).extend(rest)
    for each, its_bands, its_row in episodes[1:]:
        later = its_bands.unit_effects(its_row, unit, each.first_treated, ())
        periods = slice(each.fitted_periods, len(each.is_post))
        for name in PREDICTED:
            getattr(effects, name)[periods] = getattr(later, name)[periods]
    if len(episodes) > 1:
        effects.att = _mean_of(episodes)
    return effects


def _mean_of(episodes: Sequence[Episode]) -> Estimate:
    """A unit's mean over its episodes, whose errors count as independent."""
    cells = np.array([(each.seen[row] & each.is_post).sum() for each, _, row in episodes])
    shares = cells / cells.sum()
    effect = np.nansum(shares * [each.mean_effects[row] for each, _, row in episodes])[None]
    half_widths, levels, _ = np.transpose([np.array(b.means)[:, row] for _, b, row in episodes])
    level = float(levels.min())
    deviation = np.sqrt(np.sum((shares * half_widths) ** 2))[None] / ndtri((1 + level) / 2)
    return estimates(effect, normal_margins(effect, deviation, level))[0]


def _by_donor(weights: Floats, donors: NDArray[np.object_]) -> dict[str, float]:
    """The weights that are not zero, largest first."""
    kept = np.flatnonzero(weights)
    order = kept[np.argsort(-np.abs(weights[kept]), kind="stable")]
    return dict(zip(donors[order].tolist(), weights[order].tolist(), strict=True))


def placebo_studies(fitted: Sequence[NamedPaths]) -> list[PlaceboStudy]:
    """One for each start, over its longest episode."""
    studies, room = [], MAX_PLACEBO_CELLS
    by_length = sorted(fitted, key=lambda each: (each.pre_periods, len(each.is_post)))
    for each in {each.pre_periods: each for each in by_length}.values():
        if not each.placebo_units:
            continue
        worked = np.flatnonzero(~fails(each))
        gaps = each.placebo_errors.gap[worked]
        kept = listed(gaps[: room // gaps.shape[1]])
        room -= len(kept) * gaps.shape[1]
        errors = listed(fit_errors(gaps, each))
        units = [
            Placebo(
                unit=each.placebo_units[row],
                pre_rmse=pre_rmse,
                post_rmse=post_rmse,
                rmse_ratio=rmse_ratio,
                effect=kept[at] if at < len(kept) else None,
            )
            for at, (row, (pre_rmse, post_rmse, rmse_ratio)) in enumerate(
                zip(worked.tolist(), errors, strict=True)
            )
        ]
        studies.append(
            PlaceboStudy(
                first_treated=each.first_treated,
                time=list(each.panel.periods[: len(each.is_post)]),
                units=units,
                failed=len(each.placebo_units) - len(units),
            )
        )
    return studies
