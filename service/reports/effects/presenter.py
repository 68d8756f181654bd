"""The presenter of every method that estimates the treated units' counterfactuals."""

from collections.abc import Iterator
from functools import cached_property

from service.reports import numbers, parts
from service.reports.effects.finding import abadies_test, advice, effect_claim, shown_relative
from service.reports.effects.tables import effect_tables
from service.reports.finding import certainty
from service.reports.parts import Row, Section, Table, Tile, summary_cells
from service.reports.presenter import Presenter
from service.reports.timeline import position
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, PanelDiagnostics
from service.schemas.study import InferenceMethod
from service.wording import counted

SURVIVORS = (
    "Units that left early differed from the rest, so this describes only those that stayed."
)


class EffectsPresenter(Presenter[EffectsResult]):
    assumes = (
        "Without treatment, the treated units would have kept their relation to the donors. "
        "Nothing else struck them alone at the same time, they did not act ahead of the start, and "
        "the treatment did not reach the donors. The intervals do not allow for a breach of these."
    )

    @cached_property
    def _relative(self) -> Estimate | None:
        return shown_relative(self.result, self.in_logs)

    def finding(self) -> tuple[str, str]:
        result, arms = self.result, len(self.result.arms or ())
        remarks = [
            advice(result.look, result.sequential, bool(self.doubts())),
            certainty(result.summary(), self._relative if self.in_logs else None),
            f"The figure pools {arms} treatments." if arms > 1 else "",
            SURVIVORS if self.warning("survivor_bias") else "",
            abadies_test(result),
        ]
        claim = effect_claim(result, self.outcome, self._relative, self.in_logs)
        return claim, " ".join(filter(None, remarks))

    def inference(self) -> InferenceMethod:
        # Placebos give no interval if the donors are too few, or every placebo fails.
        ends = [self.result.att.lower, *(end for unit in self.result.units for end in unit.lower)]
        return "none" if all(end is None for end in ends) else self.result.inference

    def units(self) -> str:
        treated, found = self.result.units, self.result.diagnostics
        units = f"{len(treated):,} treated, {counted(found.donors, 'untreated donor')}"
        if isinstance(found, PanelDiagnostics):
            time = treated[0].time
            units += f", over {counted(len(time), 'period')} from {time[0]} to {time[-1]}"
        if gap := self.result.anticipation:
            units += (
                f"; the last {counted(gap, 'period')} before each start neither fitted nor counted"
            )
        return units

    def tiles(self) -> Iterator[Tile]:
        if self.result.att.estimate is None:
            return
        points, sequential = (" in log points" if self.in_logs else ""), self.result.sequential
        looks = ", at every look" if sequential else ""
        yield parts.estimate_tile(f"Average effect{points}{looks}", self.result.summary())
        if relative := self._relative:
            share = numbers.percent(relative.estimate, signed=True)
            detail = parts.interval_detail(relative, numbers.percent_interval(relative))
            yield Tile("Relative to no treatment", share, detail)
        # A sum of logarithms means nothing, and the sum's interval is for one look.
        if not (self.in_logs or sequential):
            over = "units and periods" if self.result.units[1:] else "the periods"
            yield parts.estimate_tile(f"Summed over {over}", self.result.cumulative_effect)

    def sections(self, options: object) -> Iterator[Section]:
        from service.reports.effects.charts import checks, effects, fits, twins

        result, found = self.result, self.result.diagnostics
        outcome = f"log {self.outcome}" if self.transform == "log" else self.outcome
        yield Section(
            "The effect", [*effects.effect_charts(result, outcome)], [*effect_tables(result)]
        )
        if isinstance(found, PanelDiagnostics):
            check_charts = checks.check_charts(result, outcome)
            fit_charts = fits.fit_charts(result, found, outcome)
        else:
            check_charts = twins.trust_charts(result, outcome, options)
            fit_charts = twins.loss_charts(found)
        yield Section("Can it be trusted?", list(check_charts))
        yield Section("How the counterfactual was built", list(fit_charts))

    def rows(self) -> Iterator[Row]:
        """A row for each treated unit and period, before its start and after."""
        arm_of = {unit: arm.arm for arm in self.result.arms or () for unit in arm.units}
        for unit in self.result.units:
            start, count = position(unit.first_treated), len(unit.time)
            columns: dict[str, Row] = {
                "unit": [unit.unit] * count,
                "time": unit.time,
                "treated": [position(time) >= start for time in unit.time],
                "observed": unit.observed,
                "counterfactual": unit.counterfactual,
                "lower": unit.lower,
                "upper": unit.upper,
                "effect": unit.effect,
                "effect_lower": list(map(difference, unit.observed, unit.upper)),
                "effect_upper": list(map(difference, unit.observed, unit.lower)),
                "level": unit.level,
                "p_value": unit.p_value,
                "first_treated": [unit.first_treated] * count,
                "arm": [arm_of.get(unit.unit)] * count,
            }
            if unit is self.result.units[0]:
                yield list(columns)
            yield from zip(*columns.values(), strict=True)

    def summary(self) -> Iterator[Table | str]:
        result = self.result
        who = f"{len(result.units):,} treated units" if result.units[1:] else result.units[0].unit
        mean = "Mean per period, in logs" if self.in_logs else "Mean per period"
        rows = [(mean, *summary_cells(result.summary()))]
        if relative := self._relative:
            share = numbers.percent(relative.estimate, signed=True)
            ends = numbers.percent_interval(relative)
            rows.append(("Relative", share, ends, *summary_cells(relative)[2:]))
        if result.sequential:
            rows.append(("Mean, for one look only", *summary_cells(result.att)))
        elif not self.in_logs:
            rows.append(("Cumulative", *summary_cells(result.cumulative_effect)))
        if len(arms := result.arms or []) > 1:
            rows += [(f"Arm {arm.arm}", *summary_cells(arm.att)) for arm in arms]
        for arm in arms:
            rows += [(f"Controls, if {arm.arm}", *summary_cells(arm.atc))] if arm.atc else []
        if backdate := result.checks.backdate:
            rows.append(("Backdated (expect 0)", *summary_cells(backdate.att)))
        yield Table("", (who, *parts.SUMMARY_COLUMNS), rows)
        if 1 < len(result.units) <= parts.MAX_SUMMARY_ROWS:
            each = [[u.unit, str(u.first_treated), *summary_cells(u.att)] for u in result.units]
            yield Table("", ("Unit", "From", *parts.SUMMARY_COLUMNS), each)
        left_out = result.checks.leave_one_out or []
        if refits := [refit.att for refit in left_out if refit.att is not None]:
            low, high = (numbers.number(end, signed=True) for end in (min(refits), max(refits)))
            yield f"With one donor left out at a time, the effect runs from {low} to {high}."


def difference(observed: float | None, bound: float | None) -> float | None:
    return None if observed is None or bound is None else observed - bound
