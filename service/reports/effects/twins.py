"""Presents a SyncTwin result that also says what a treatment would do to untreated units."""

from collections.abc import Iterator

from service.reports import parts
from service.reports.effects.presenter import EffectsPresenter
from service.reports.effects.rows import difference
from service.reports.finding import certainty, gap_in_words, period_name, with_verdict
from service.reports.nouns import CALENDAR, named_in
from service.reports.parts import Row, Section, Table
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Series
from service.schemas.results.synctwin import ControlEffects, Prediction
from service.wording import counted

Cells = dict[str, str | float | None]


class TwinsPresenter(EffectsPresenter):
    def finding(self) -> tuple[str, str]:
        if self.result.units:
            return super().finding()
        first, *others = self.result.predictions or []
        if others or first.arms[1:]:
            units = counted(1 + len(others), "unit") if others else first.unit
            return f"These are the expected courses of {self.outcome} for {units}.", ""
        [arm], noun = first.arms, named_in(self.panel.time, "|".join(CALENDAR)) or "period"
        claim = (
            f"if treated from {period_name(first.time[0], noun)} on, {self.fitted_outcome} "
            f"for {first.unit} would average {gap_in_words(arm.effect)} without treatment."
        )
        return with_verdict(claim, arm.effect), certainty(arm.effect)

    def advice(self) -> str:
        if self.result.units:
            return super().advice()
        return (
            "Weigh each expected effect, with its interval, against the treatment's cost and risks."
        )

    def key_table(self) -> Table | None:
        return super().key_table() if self.result.units else None

    def inference(self) -> str:
        return super().inference() if self.result.units else self.result.inference

    def units(self) -> str:
        waiting = self.result.predictions
        return super().units() + (f", {len(waiting):,} awaiting a decision" if waiting else "")

    def sections(self, options: object) -> Iterator[Section]:
        from service.reports.effects.charts.twins import prediction_chart

        if self.result.units:
            yield from super().sections(options)
        waiting = self.result.predictions
        charts = [prediction_chart(waiting, self.fitted_outcome)] if waiting else []
        yield Section("What a treatment would do", charts, list(self._tables(parts.MAX_TABLE_ROWS)))

    def summary(self) -> Iterator[Table | str]:
        if self.result.units:
            yield from super().summary()
        yield from self._tables(parts.MAX_SUMMARY_ROWS)

    def _tables(self, most: int) -> Iterator[Table]:
        predicted = [
            (unit.unit, arm.arm, arm.effect)
            for unit in self.result.predictions or ()
            for arm in unit.arms
        ]
        controls = [
            (unit.unit, arm.arm, unit.mean_effect)
            for arm in self.result.arms or ()
            for unit in arm.controls or ()
        ]
        titled = {"Units that await a decision": predicted, "The controls": controls}
        for title, effects in titled.items():
            rows = [[unit, arm, *parts.estimate_cells(each)] for unit, arm, each in effects[:most]]
            note = "Each effect is a mean over the follow-up."
            if len(effects) > most:
                note += f" These are the first {most} of {len(effects):,}; result.csv has all."
            if rows:
                yield Table(title, ("Unit", "If given", *parts.ESTIMATE_COLUMNS), rows, note)

    def rows(self) -> Iterator[Row]:
        """The treated units' rows, then one for each untreated unit, treatment and period."""
        treated_rows, others = super().rows(), list(self._untreated_rows())
        names = [str(name) for name in next(treated_rows, ())]
        treated = [dict(zip(names, row, strict=True), role="treated") for row in treated_rows]
        header = list(dict.fromkeys(name for row in treated[:1] + others[:1] for name in row))
        yield header
        yield from ([row.get(name) for name in header] for row in treated + others)

    def _untreated_rows(self) -> Iterator[Cells]:
        for arm in self.result.arms or ():
            for each in arm.controls or ():
                courses = each.observed, each.counterfactual, each.lower, each.upper
                yield from _rows(each, "control", arm.arm, each.mean_effect, courses)
        for unit in self.result.predictions or ():
            for under in unit.arms:
                courses = unit.untreated, under.outcome, under.lower, under.upper
                yield from _rows(unit, "predicted", under.arm, under.effect, courses)


def _rows(
    unit: ControlEffects | Prediction,
    role: str,
    arm: str,
    mean: Estimate,
    courses: tuple[Series, ...],
) -> Iterator[Cells]:
    for time, untreated, outcome, lower, upper in zip(unit.time, *courses, strict=True):
        seen = untreated if role == "control" else None
        yield {
            "unit": unit.unit,
            "time": time,
            "treated": False,
            "observed": seen,
            "counterfactual": outcome,
            "lower": lower,
            "upper": upper,
            "effect": difference(outcome, untreated),
            "effect_lower": difference(lower, seen),
            "effect_upper": difference(upper, seen),
            "arm": arm,
            "role": role,
            "untreated": untreated,
            "mean_effect": mean.estimate,
            "mean_effect_lower": mean.lower,
            "mean_effect_upper": mean.upper,
        }
