"""The tables of an effects result."""

from collections.abc import Iterator
from itertools import islice

from service.reports import numbers, parts
from service.reports.effects.finding import ranked_units
from service.reports.parts import Table, estimate_cells
from service.schemas.results.effects import EffectsResult, PanelDiagnostics
from service.schemas.results.weighting import PredictorBalance, WeightingDiagnostics
from service.wording import counted

EXTREMES_SHOWN = 5
MAX_BALANCE_TABLES = 10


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
    rows, is_ranked = [], any(unit.rmse_ratio_test for unit in units)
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
