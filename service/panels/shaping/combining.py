"""`panel.aggregate`: makes one row of all that share a unit and a period."""

from dataclasses import replace

import numpy as np

from service.panels.records import Categories, Records
from service.panels.shaping.cells import Cells
from service.panels.shaping.coarsening import period_starts
from service.panels.shaping.zeros import with_skipped_periods
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.numbers import parse_flags
from service.tables.periods import TimeScale
from service.tables.table import Indices
from service.wording import counted, quoted

_GUESSES = {
    "mean": (
        "per_not_summed",
        "mostly repeats within a unit and period, like a population, so each sum was divided by "
        "its mean. Set panel.per_aggregate to `mean` to confirm that, or to `sum` if it adds up.",
    ),
    "sum": (
        "per_summed",
        "was taken for an amount, like clicks, so each sum was divided by its sum. Set "
        "panel.per_aggregate to `sum` to confirm that, or to `mean` for a level like a population.",
    ),
}


def absent_parts(
    records: Records, cells: Cells, scale: TimeScale, parts: Floats, codes: Indices, spec: PanelSpec
) -> Indices:
    """(C,) how many of a longer period's `parts`, such as its days, a unit has no row for.

    `parts` lie on the file's `scale`, and `codes` (R,) are the rows' places among them.
    """

    def periods_of(times: Floats) -> Indices:
        return np.searchsorted(records.positions, period_starts(times, records.scale))

    calendar = with_skipped_periods(parts, scale) if spec.missing == "zero" else parts
    calendar = calendar[np.isin(period_starts(calendar, records.scale), records.positions)]
    present = Cells(records.unit_codes, codes)
    counts = Cells(present.units, periods_of(parts)[present.periods]).rows
    absent: Indices = np.bincount(periods_of(calendar))[cells.periods] - counts
    return absent


def combined(records: Records, cells: Cells, absent: Indices | int, spec: PanelSpec) -> Records:
    """One row for each cell, with the outcome summed or averaged and the covariates averaged."""
    outcome, counts = cells.totals(records.outcome)
    warnings = list(records.warnings)
    if spec.missing == "zero":
        counts = counts + absent
    elif (short := np.flatnonzero((counts > 0) & (counts < cells.rows + absent))).size:
        message = (
            f"The {spec.aggregate} lacks some of its values, which are empty or have no row, in "
            f"{counted(len(short), 'cell')}: {_named(records, cells, short)}. If those stand for "
            "zero, set panel.missing to `zero`. Otherwise fill them in."
        )
        warnings.append(Notice(code="partial_cells", message=message))
    per = _denominators(records, cells, spec, warnings)
    treatment = _treatment(records, cells, spec, warnings)
    divisor = np.maximum(counts, 1) if spec.aggregate == "mean" else 1
    spend = None
    if records.spend is not None:  # Combined as the outcome is, so that their ratio holds.
        spent = np.bincount(cells.of_row, np.where(np.isnan(records.outcome), 0, records.spend))
        spend = np.where(counts > 0, spent / divisor, np.nan)
    return replace(
        records,
        unit_codes=cells.units,
        period_codes=cells.periods,
        outcome=outcome / divisor,
        spend=spend,
        per=per,
        covariates={name: cells.means(values) for name, values in records.covariates.items()},
        treatment=treatment,
        warnings=tuple(warnings),
    )


def _named(records: Records, cells: Cells, places: Indices) -> str:
    return records.describe_cells(cells.units[places], cells.periods[places])


def _denominators(
    records: Records, cells: Cells, spec: PanelSpec, warnings: list[Notice]
) -> Floats | None:
    """(C,) the sum or the mean of the column `per` in each cell."""
    if records.per is None:
        return None
    per = np.where(np.isnan(records.outcome), np.nan, records.per)
    how = spec.per_aggregate or spec.aggregate
    if how == "sum" and spec.per_aggregate is None and cells.rows.max() > 1:
        how = "mean" if _is_level(per, cells) else "sum"
        code, message = _GUESSES[how]
        warnings.append(Notice(code=code, message=f"{quoted(spec.per)} {message}"))
    if how == "mean":
        return cells.means(per)
    sums, counts = cells.totals(per)
    needed = np.bincount(cells.of_row, np.nan_to_num(records.outcome) != 0)
    given = np.bincount(cells.of_row, (np.nan_to_num(records.outcome) != 0) & ~np.isnan(per))
    return np.where((counts > 0) & (given == needed), sums, np.nan)


def _is_level(per: Floats, cells: Cells) -> bool:
    """Whether the rows of a cell mostly repeat one value, as they do a population."""
    least, greatest = cells.extremes(per)
    telling = (cells.totals(per)[1] > 1) & (greatest > 0)
    varies, is_one = (least < greatest)[telling], (greatest == 1)[telling]
    # A column of ones counts the rows, even if a few of its values are something else.
    if is_one.sum() >= 0.9 * telling.sum():
        return False
    return bool((~varies & ~is_one).sum() > varies.sum())


def _treatment(
    records: Records, cells: Cells, spec: PanelSpec, warnings: list[Notice]
) -> Categories | None:
    if records.treatment is None:
        return None
    labels, codes = records.treatment.labels, records.treatment.codes
    if not labels:
        return Categories(labels, np.full(len(cells.rows), -1, dtype=np.int32))
    flags = parse_flags(labels)
    if not np.isinf(flags).any():
        # Spellings of one flag agree.
        order = np.array([np.argmax(flags == flag) for flag in (0, 1)])
        values = np.append(flags, np.nan)[codes]
    else:
        order, values = np.arange(len(labels)), np.where(codes < 0, np.nan, codes)
    least, greatest = cells.extremes(values)
    if (mixed := np.flatnonzero(least < greatest)).size:
        where = _named(records, cells, mixed)
        if spec.every is None or np.isinf(flags).any():
            raise InvalidInput(
                f"The treatment differs between the rows that are combined for {where}. Give "
                "them one value, use shorter periods, or choose rows with panel.where.",
                "/panel/treatment",
            )
        message = f"A {spec.every} that is treated only in part counts as treated: {where}."
        warnings.append(Notice(code="start_period", message=message))
    chosen = np.where(np.isnan(greatest), -1, order[np.nan_to_num(greatest).astype(int)])
    return Categories(labels, chosen.astype(np.int32))
