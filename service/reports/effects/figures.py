"""The headline figures of an effects result, and which of them mean something."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from service.reports import nouns, numbers
from service.reports.timeline import position
from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, PanelDiagnostics, Totals, UnitEffects

# A count's counterfactual may dip below zero now and then, and still be a base for percentages.
ONE_SIDED = 0.9
AFFECTED = ("treated", "cooldown")


def states(unit: UnitEffects) -> list[str]:
    """A result that lacks them has a treatment that stays on."""
    if unit.state:
        return list(unit.state)
    start = position(unit.first_treated)
    return ["treated" if position(time) >= start else "untreated" for time in unit.time]


def latest_totals(result: EffectsResult) -> Totals:
    """As in the job, those that hold at every look if there is a horizon."""
    return result.look if result.look and result.sequential else result


@dataclass(frozen=True)
class Figures:
    result: EffectsResult
    outcome: str
    panel: PanelSpec

    @property
    def in_logs(self) -> bool:
        return self.panel.transform is not None

    @property
    def has_visits(self) -> bool:
        """Whether each unit has its own times, as in SyncTwin."""
        return not isinstance(self.result.diagnostics, PanelDiagnostics)

    @property
    def amount(self) -> str:
        """What the totals count."""
        return "rows" if self.panel.aggregate == "count" else self.panel.outcome or "of the outcome"

    @cached_property
    def period(self) -> str:
        if self.has_visits:
            return "visit"
        return nouns.period_noun(self.result.units[0].time, self.panel.time)

    @property
    def unit(self) -> str:
        return nouns.named_in(self.panel.unit, nouns.UNITS) or "unit"

    @property
    def per_cell(self) -> str:
        return (
            f"per {self.unit} and {self.period}" if self.result.units[1:] else f"per {self.period}"
        )

    @cached_property
    def _cells(self) -> dict[str, Floats]:
        """For each affected state, the time, outcome and counterfactual of cells with an effect."""
        found: dict[str, list[tuple[float, ...]]] = {state: [] for state in AFFECTED}
        for unit in self.result.units:
            cells = zip(states(unit), unit.time, unit.observed, unit.counterfactual, strict=True)
            for state, time, actual, expected in cells:
                if state in found and actual is not None and expected is not None:
                    found[state].append((position(time), actual, expected))
        return {state: np.reshape(cells, (-1, 3)).T for state, cells in found.items()}

    def periods(self, state: str) -> int:
        """In how many periods some unit in this state has an effect."""
        return len(np.unique(self._cells[state][0]))

    @cached_property
    def ends(self) -> bool:
        return any(states(unit)[-1] != "treated" for unit in self.result.units)

    @cached_property
    def _looks_logged(self) -> bool:
        return any(warning.code == "looks_logged" for warning in self.result.warnings)

    @cached_property
    def relative(self) -> Estimate | None:
        """The mean effect as a percentage, unless that would mislead.

        It would for an outcome that may be zero, that swings around zero, or that seems to be a
        logarithm and was not declared as one.
        """
        result, look = self.result, self.result.look
        relative = look.relative_effect if look and result.sequential else result.relative_effect
        if relative is None or relative.estimate is None:
            return None
        if self.in_logs:
            return relative
        values = [value for unit in result.units for value in unit.counterfactual if value]
        is_unbounded = numbers.has_interval(result.summary()) and not numbers.has_interval(relative)
        swings = abs(sum(values)) <= ONE_SIDED * sum(map(abs, values))
        return None if is_unbounded or swings or self._looks_logged else relative

    @cached_property
    def totals(self) -> Totals:
        """Empty where a sum means nothing: for a patient's readings, a level or a logarithm."""
        result, panel, totals = self.result, self.panel, latest_totals(self.result)
        is_level = panel.aggregate == "mean" or nouns.named_in(panel.outcome, nouns.LEVELS)
        if panel.spend is None and (self.has_visits or is_level or self._looks_logged):
            return Totals()
        total, lift = totals.total_effect, totals.total_lift
        if total is None and not (self.in_logs or panel.per or result.sequential):
            total, lift = result.cumulative_effect, self.relative  # Of an earlier release.
        if total is None or total.estimate is None:
            return Totals()
        return Totals(
            total_effect=total,
            total_lift=lift if self.relative and lift and lift.estimate is not None else None,
            spend=totals.spend,
            return_on_spend=totals.return_on_spend,
        )

    @cached_property
    def leading_total(self) -> Estimate | None:
        """The total leads only for an evident amount. Packs per head, say, would read badly."""
        panel, actual = self.panel, self._cells["treated"][1]
        if panel.spend is None and (panel.weights or panel.transform == "logged"):
            return None
        natural = np.exp(actual) if self.in_logs else actual
        is_experiment = self.result.method == "plan" or panel.group
        is_summed = panel.spend is not None or panel.per or panel.aggregate
        is_count = np.allclose(natural, natural.round(), rtol=1e-12)
        is_amount = (
            is_experiment or is_summed or is_count or nouns.named_in(panel.outcome, nouns.AMOUNTS)
        )
        return self.totals.total_effect if is_amount else None

    def expected_mean(self) -> float | None:
        """Behind `att`, on the fitted scale. The result does not hold the units' weights."""
        expected, att = self._cells["treated"][2], self.result.att.estimate
        share = self.result.relative_effect.estimate
        if self.panel.weights is None:
            return float(expected.mean())
        return (
            math.copysign(att / share, expected.sum())
            if att and share and not self.in_logs
            else None
        )

    def expected_total(self) -> float | None:
        """Behind `total_effect`. The result does not hold the denominators of `per`."""
        expected = np.concatenate([self._cells[state][2] for state in AFFECTED])
        if self.panel.per is None:
            return float((np.exp(expected) if self.in_logs else expected).sum())
        total, lift = self.result.total_effect, self.result.total_lift
        if total and total.estimate and lift and lift.estimate:
            return math.copysign(
                total.estimate / lift.estimate, 1 if self.in_logs else expected.sum()
            )
        return None
