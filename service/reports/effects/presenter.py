"""The presenter of every method that estimates the treated units' counterfactuals."""

from collections.abc import Iterator
from functools import cached_property

from service.reports import numbers, parts
from service.reports.effects import finding, groups, trust
from service.reports.effects.figures import Figures, states
from service.reports.effects.rows import effect_rows
from service.reports.effects.tables import effect_tables, key_table, mean_weights
from service.reports.parts import Row, Section, Table, summary_cells
from service.reports.presenter import Presenter
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, PanelDiagnostics
from service.wording import counted

WEIGHTS_SHOWN = 5
CHOICES = {
    "kriging": "kriging, which TASC may join",
    "series": "a forecast of the series",
    "did": "difference-in-differences",
}
SURVIVORS = (
    "Units that left early differed from the rest, so this describes only those that stayed."
)


class EffectsPresenter(Presenter[EffectsResult]):
    assumes = (
        "Without treatment, the treated units would have kept their relation to their own past and "
        "to any donors. Nothing else struck them alone at the same time, they did not act ahead of "
        "the start, and the treatment did not reach the donors. The intervals do not allow for a "
        "breach of these."
    )

    @cached_property
    def figures(self) -> Figures:
        return Figures(self.result, self.outcome, self.panel)

    @property
    def fitted_outcome(self) -> str:
        return f"log {self.outcome}" if self.panel.transform == "log" else self.outcome

    def finding(self) -> tuple[str, str]:
        arms = len(self.result.arms or ())
        remarks = [
            finding.how_sure(self.figures),
            groups.comparison(self.figures),
            f"The figure pools {arms} treatments." if arms > 1 else "",
            SURVIVORS if self.warning("survivor_bias") else "",
        ]
        return finding.effect_claim(self.figures), " ".join(filter(None, remarks))

    def advice(self) -> str:
        return finding.what_to_do(self.figures, bool(self.doubts()))

    def _choice(self) -> str:
        choice = self.result.choice
        return f"The method auto chose {CHOICES[choice.method]}. {choice.reason}" if choice else ""

    def inference(self) -> str:
        result = self.result
        # Placebos give no interval if the donors are too few, or every placebo fails.
        ends = [result.att.lower, *(end for unit in result.units for end in unit.lower)]
        if all(end is None for end in ends):
            return "none"
        return result.inference if trust.rests_on_placebos(result) else str(result.basis)

    def units(self) -> str:
        treated, found, period = self.result.units, self.result.diagnostics, self.figures.period
        units = f"{len(treated):,} treated, {counted(found.donors, 'donor')}"
        if isinstance(found, PanelDiagnostics):
            time = treated[0].time
            units += f", over {counted(len(time), period)} from {time[0]} to {time[-1]}."
            if found.donors and len({tuple(states(unit)) for unit in treated}) > 1:
                units += " A unit is a donor only while it is untreated."
        if gap := self.result.anticipation:
            units += f" Neither fitted nor counted: {counted(gap, period)} before each start."
        return units

    def key_table(self) -> Table | None:
        return None if self.result.att.estimate is None else key_table(self.figures)

    def sections(self, options: object) -> Iterator[Section]:
        from service.reports.effects.charts import checks, effects, fits, twins

        result, found, outcome = self.result, self.result.diagnostics, self.fitted_outcome
        overview, *charts = effects.effect_charts(self.figures, outcome)
        yield Section("The effect", [overview])
        tables, answer = list(groups.group_tables(self.figures)), groups.comparison(self.figures)
        yield Section("The groups side by side", (), tables, [answer])
        if isinstance(found, PanelDiagnostics):
            check_charts = checks.check_charts(result, outcome)
            fit_charts = fits.fit_charts(result, found, outcome)
        else:
            check_charts = twins.trust_charts(result, outcome, options)
            fit_charts = twins.loss_charts(found)
        yield Section("The effect in detail", charts, list(effect_tables(result)))
        answers = [trust.trust_answer(result), *trust.evidence(result)]
        yield Section("Can it be trusted?", list(check_charts), (), answers)
        yield Section("How the counterfactual was built", list(fit_charts), (), [self._choice()])

    def rows(self) -> Iterator[Row]:
        return effect_rows(self.result)

    def summary(self) -> Iterator[Table | str]:
        result = self.result
        who = f"{len(result.units):,} treated units" if result.units[1:] else result.units[0].unit
        yield Table("", (who, *parts.SUMMARY_COLUMNS), list(self._summary_rows()))
        yield from groups.group_tables(self.figures)
        if 1 < len(result.units) <= parts.MAX_SUMMARY_ROWS:
            each = [[u.unit, str(u.first_treated), *summary_cells(u.att)] for u in result.units]
            yield Table("", ("Unit", "From", *parts.SUMMARY_COLUMNS), each)
        yield from trust.evidence(result)
        weights = mean_weights([unit.weights for unit in result.units if unit.weights])
        if weights and not self.figures.has_visits:
            donors = sorted(weights, key=lambda donor: -abs(weights[donor]))[:WEIGHTS_SHOWN]
            listed = ", ".join(f"{donor} {weights[donor]:z.3f}" for donor in donors)
            yield f"The main donors' weights: {listed}."
        if result.choice:
            yield self._choice()

    def _summary_rows(self) -> Iterator[tuple[str, ...]]:
        result, figures, totals = self.result, self.figures, self.figures.totals
        logs = ", in logs" if figures.in_logs else ""
        yield f"Mean {figures.per_cell}{logs}", *summary_cells(result.summary())
        if figures.relative:
            yield "Relative", *_percent_cells(figures.relative)
        if result.sequential:
            yield "Mean, for one look only", *summary_cells(result.att)
        if result.cooldown_effect:
            yield f"Mean in the cool-down{logs}", *summary_cells(result.cooldown_effect)
        if totals.total_effect:
            yield "Total", *summary_cells(totals.total_effect)
        if totals.total_lift and totals.total_lift != figures.relative:
            yield "Total, relative", *_percent_cells(totals.total_lift)
        if totals.return_on_spend:
            spend = numbers.number(totals.spend)
            yield f"Return on a spend of {spend}", *summary_cells(totals.return_on_spend)
        arms = result.arms or []
        yield from ((f"Arm {arm.arm}", *summary_cells(arm.att)) for arm in arms if arms[1:])
        yield from ((f"Controls, if {arm.arm}", *summary_cells(arm.atc)) for arm in arms if arm.atc)


def _percent_cells(share: Estimate) -> list[str]:
    centre = numbers.percent(share.estimate, signed=True)
    return [centre, numbers.percent_interval(share), *summary_cells(share)[2:]]
