"""The tables of an effects result."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

from service.reports import numbers, parts
from service.reports.effects.figures import Figures
from service.reports.effects.finding import ranked_units
from service.reports.effects.trust import has_abadies_test
from service.reports.parts import Table, estimate_cells
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, PanelDiagnostics
from service.schemas.results.weighting import PredictorBalance, WeightingDiagnostics
from service.wording import counted

EXTREMES_SHOWN = 5
MAX_BALANCE_TABLES = 10


def key_table(figures: Figures) -> Table:
    """Actual, expected and effect, on average and in total."""
    result, totals, mean = figures.result, figures.totals, figures.result.summary()
    average = "Average" if figures.has_visits else f"Average {figures.per_cell}"
    columns, notes = {average: _average_column(figures)}, []
    if figures.in_logs:
        notes.append("The averages are geometric means, with the logarithm undone.")
    if figures.panel.weights:
        notes.append(f"The averages are weighted by {figures.panel.weights}.")
    if total := totals.total_effect:
        name = f"Total {figures.amount}" if figures.panel.per else "Total"
        columns[name] = _column(figures.expected_total(), total, totals.total_lift)
    level = f"{numbers.level(mean.level)} interval" if mean.level else "Interval"
    names = "Actual", "Expected without treatment", "Effect", level
    rows: list[Sequence[str]] = list(zip(names, *columns.values(), strict=True))
    if gain := totals.return_on_spend:
        rows.append(
            [f"Return on a spend of {numbers.number(totals.spend)}", "", numbers.ranged(gain)]
        )
        if result.look and result.look.number < result.look.horizon and figures.panel.total_spend:
            notes.append("The whole spend is counted already, which understates the return.")
    if cooling := result.cooldown_effect:
        effect = numbers.ranged(cooling) + (" in logs" if figures.in_logs else "")
        notes.append(f"The average leaves out the cool-down, when the effect was {effect}.")
    if result.sequential:
        notes.append(f"The intervals allow for a look after every {figures.period}.")
    return Table("", (figures.outcome, *columns), rows, " ".join(notes))


def _average_column(figures: Figures) -> list[str]:
    mean, expected, share = figures.result.summary(), figures.expected_mean(), figures.relative
    if not (figures.in_logs and share):
        return _column(expected, mean, share)
    levels = [
        None if expected is None else math.exp(expected + gap) for gap in (mean.estimate or 0, 0)
    ]
    effect = numbers.percent(share.estimate, signed=True)
    return [
        *(numbers.number(each, digits=4) for each in levels),
        effect,
        numbers.percent_interval(share),
    ]


def _column(expected: float | None, effect: Estimate, share: Estimate | None) -> list[str]:
    actual = None if expected is None else expected + (effect.estimate or 0)
    relative = f" ({numbers.percent(share.estimate, signed=True)})" if share else ""
    levels = (numbers.number(each, digits=4) for each in (actual, expected))
    return [*levels, numbers.point(effect) + relative, numbers.interval(effect)]


def mean_weights(weights: Sequence[dict[str, float]]) -> dict[str, float]:
    """A donor that one of them lacks has the weight zero there."""
    mean: dict[str, float] = defaultdict(float)
    for each in weights:
        for donor, weight in each.items():
            mean[donor] += weight / len(weights)
    return mean


def effect_tables(result: EffectsResult) -> Iterator[Table]:
    arms = result.arms or []
    if arms[1:] or any(arm.atc for arm in arms):
        rows = []
        for arm in arms:
            treated = counted(len(arm.units), "treated unit")
            rows.append([arm.arm, treated, *estimate_cells(arm.att)])
            if arm.atc:
                controls = counted(len(arm.controls or ()), "control")
                rows.append([arm.arm, f"{controls}, if treated", *estimate_cells(arm.atc)])
        yield Table("Each treatment", ("Treatment", "Among", *parts.ESTIMATE_COLUMNS), rows)
    if result.units[1:]:
        yield _units(result)
    yield from islice(_balances(result), MAX_BALANCE_TABLES)


def _units(result: EffectsResult) -> Table:
    units, note = result.units, ""
    if len(units) > parts.MAX_TABLE_ROWS:
        units = ranked_units(result)
        del units[EXTREMES_SHOWN:-EXTREMES_SHOWN]
        note = (
            f"The {EXTREMES_SHOWN} lowest and highest effects of {len(result.units):,}, which "
            "chance exaggerates; result.csv has every unit. "
        )
    rows, is_ranked = [], has_abadies_test(result) and any(unit.rmse_ratio_test for unit in units)
    for unit in units:
        test, error = unit.rmse_ratio_test, numbers.number(unit.pre_rmse)
        rows.append([unit.unit, str(unit.first_treated), *estimate_cells(unit.att), error])
        if is_ranked:
            rows[-1].append(f"{test.rank:,} of {test.units:,}" if test else numbers.ABSENT)
    note += "The fit error is the root mean squared gap before the start."
    header = ["Unit", "Start", *parts.ESTIMATE_COLUMNS, "Fit error"]
    if is_ranked:
        header.append("Rank")
        note += " The rank is Abadie's test, of the ratio of the errors after and before the start."
    if result.sequential:
        note += " These intervals are for one look."
    return Table("The treated units", header, rows, note)


def _balances(result: EffectsResult) -> Iterator[Table]:
    cohorts = result.diagnostics.cohorts if isinstance(result.diagnostics, PanelDiagnostics) else []
    fits = (each.fit for each in cohorts if isinstance(each.fit, WeightingDiagnostics))
    for unit in (unit for fit in fits for unit in fit.units):
        if unit.balance:
            note = "The synthetic control should lie nearer to the unit than the donors' mean does."
            if len(result.units) > MAX_BALANCE_TABLES:
                note += f" Only {MAX_BALANCE_TABLES} units are shown; the result has them all."
            header = ("Predictor", "Treated", "Synthetic", "Donors' mean", "Importance")
            rows = [_balance_row(each) for each in unit.balance]
            yield Table(f"Balance of the predictors for {unit.unit}", header, rows, note)


def _balance_row(each: PredictorBalance) -> list[str]:
    window = each.start if each.start == each.end else f"{each.start} to {each.end}"
    means = (
        numbers.number(mean, digits=4) for mean in (each.unit, each.synthetic, each.donor_mean)
    )
    return [f"{each.column}, {window}", *means, f"{each.importance:.1%}"]
