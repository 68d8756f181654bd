"""Explains why rows share a unit and a period, and what to do about it."""

import json
import re
from dataclasses import dataclass

import numpy as np

from service.panels.records import Records
from service.panels.shaping.cells import Cells, extremes
from service.panels.shaping.group_names import is_total
from service.panels.shaping.named_columns import LongForm
from service.panels.shaping.selection import Selection
from service.panels.shaping.time_parts import kind_of_parts
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.columns import as_text, compact, distinct_numbers
from service.tables.labels import folded
from service.tables.table import Column, Indices, NumberColumn, TextColumn
from service.wording import counted, name_some, quoted

# The first repeated cells tell the story, whatever the size of the table.
_MOST_CELLS, _MOST_ROWS, _MOST_COLUMNS = 500, 20_000, 60
_FEW_VALUES, _FEWEST_CELLS = 20, 8
_MEASURES = re.compile(
    r"(?:measure|indicator|indic \w+|series|variable|subject|metric|statistic|element|line|na item"
    r"|unit(?: of)? measure|unit|freq|frequency|s adj|seasonal|adjustment|currency|data ?type)"
    r"s?(?: ?(?:name|code|id|label|type|title))?"
)
_AMOUNTS = re.compile("units?|freq|frequency|adjustments?")
_PARTS = re.compile(
    r"\b(?:campaign|ad|adset|keyword|creative|placement|channel|source|device|platform|product|sku"
    r"|store|receipt|order|invoice|transaction|customer)s?\b"
)


@dataclass(frozen=True)
class _Varying:
    """A column without a role, in a sample of the rows that share their cells."""

    name: str
    column: TextColumn

    @property
    def values(self) -> list[str]:
        return self.column.texts.to_list()

    @property
    def holds_measures(self) -> bool:
        """A `Frequency` or `Units` with numbers in it is itself a measurement."""
        if not _MEASURES.fullmatch(name := folded(self.name)):
            return False
        numbers = distinct_numbers(self.column)
        are_codes = not (numbers[np.isfinite(numbers)] % 1).any() and not _AMOUNTS.fullmatch(name)
        is_label = are_codes or np.isinf(numbers).any()
        return bool(is_label and np.count_nonzero(~np.isnan(numbers)) > 1)

    @property
    def total(self) -> str | None:
        return next(filter(is_total, self.values[:_MOST_CELLS]), None)

    def split(self, groups: Indices) -> Indices:
        keys = groups.astype(np.int64) * len(self.column.texts) + self.column.codes
        return np.unique(keys, return_inverse=True)[1]


def refuse_repeats(records: Records, form: LongForm, selection: Selection, spec: PanelSpec) -> None:
    """Refuse sorted records in which a unit has a period twice."""
    units, periods = records.unit_codes, records.period_codes
    if not ((units[1:] == units[:-1]) & (periods[1:] == periods[:-1])).any():
        return
    cells = Cells(units, periods)
    repeated, rows = np.flatnonzero(cells.rows > 1), _sample(cells)
    first, second = map(form.row_number, selection.sources(rows[:2]))
    if set(records.periods) <= {0, 1}:
        mend = (
            "panel.time holds only 0 and 1, like a flag. Give the column of periods as "
            "panel.time, and a flag for the treatment as panel.treatment."
        )
    elif first == second:
        mend = "Two columns name the same unit or period. Remove one."
    else:
        groups = np.unique(cells.of_row[rows], return_inverse=True)[1]
        varying = _varying(form, selection.sources(rows), groups)
        least, greatest = cells.extremes(records.outcome)
        if not varying and not (least < greatest).any():
            advice = "The rows are copies of each other. Keep one of each."
        else:
            advice = (
                _repeated_hour(records, cells, varying)
                or (not varying and _second_table(form, selection.sources(rows), groups))
                or _advice(varying, groups, records, spec, form, selection)
            )
        if spec.unit is None and spec.layout == "long":
            advice = f"If there are several units, give their column as panel.unit. {advice}"
        mend = f"The first is in rows {first} and {second}. {advice}"
    raise InvalidInput(
        f"A unit has a period more than once, in {counted(len(repeated), 'case')}: "
        f"{records.describe_cells(cells.units[repeated], cells.periods[repeated])}. {mend}",
        "/panel/time",
    )


def mixed_rows(cells: Cells, form: LongForm, selection: Selection) -> list[Notice]:
    """Warnings for an `aggregate` over several measures, or over parts and their total."""
    rows = _sample(cells)
    if not rows.size:
        return []
    groups = np.unique(cells.of_row[rows], return_inverse=True)[1]
    varying = _varying(form, selection.sources(rows), groups)
    if not varying and (message := _second_table(form, selection.sources(rows), groups)):
        return [Notice(code="mixed_rows", message=message, severity="caution")]
    messages = [
        f"The combined rows differ in {quoted(each.name)}, which holds {name_some(each.values)}. "
        + (
            f"If {quoted(each.total)} covers the others, they were counted twice."
            if each.total
            else "If those are different measures, the result has no meaning."
        )
        + " Choose the rows with panel.where."
        for each in varying
        if each.holds_measures or each.total
    ]
    return [Notice(code="mixed_rows", message=message) for message in messages[:1]]


def _sample(cells: Cells) -> Indices:
    repeated = cells.rows > 1
    chosen = repeated & (np.cumsum(repeated) <= _MOST_CELLS)
    return np.flatnonzero(chosen[cells.of_row])[:_MOST_ROWS]


def _varying(form: LongForm, rows: Indices, groups: Indices) -> list[_Varying]:
    rows = rows % form.table.rows
    columns = (
        _Varying(name, _at(form.table.cells[name], rows)) for name in form.unused[:_MOST_COLUMNS]
    )
    return [each for each in columns if each.split(groups).max() > groups.max()]


def _at(column: Column, rows: Indices) -> TextColumn:
    if isinstance(column, NumberColumn):
        return as_text(NumberColumn(column.values[rows]))
    used, codes = compact(column.codes[rows], len(column.texts))
    return TextColumn(column.texts.gather(used), codes)


def _telling(varying: list[_Varying], groups: Indices) -> list[_Varying]:
    """A few columns of categories that together tell all the rows apart, if there are such."""
    most = max(_FEW_VALUES, 2 * np.bincount(groups).max())
    # Other measurements differ from row to row too, and explain nothing.
    left = [
        each
        for each in varying
        if each.holds_measures or len(each.values) <= min(most, max(2, len(groups) // 2))
    ]
    chosen: list[_Varying] = []
    while left and groups.max() + 1 < len(groups):
        best = max(
            left,
            key=lambda each: (each.split(groups).max(), each.holds_measures, -len(each.values)),
        )
        if best.split(groups).max() == groups.max():
            break
        chosen, groups = [*chosen, best], best.split(groups)
        left = [each for each in left if each is not best]
    is_enough = groups.max() + 1 == len(groups)
    return chosen if is_enough else [each for each in chosen if each.holds_measures]


def _second_table(form: LongForm, rows: Indices, groups: Indices) -> str | None:
    """Parts of one amount are mingled. In two tables, all first rows precede all second ones."""
    rows = rows % form.table.rows
    firsts = extremes(rows.astype(np.float64), groups, groups.max() + 1)[0]
    again = rows[rows > firsts[groups]].min(initial=form.table.rows)
    if len(firsts) < _FEWEST_CELLS or not firsts.min() < firsts.max() < again < form.table.rows:
        return None
    return (
        f"From row {form.row_number(again)} the units and periods start again, like a second table "
        "or a later export. Keep the rows of one, or add a column that tells them apart."
    )


def _repeated_hour(records: Records, cells: Cells, varying: list[_Varying]) -> str | None:
    """When summer time ends, a local clock shows one hour of the night twice."""
    times = np.unique(records.positions[cells.periods[cells.rows > 1]])
    if records.scale.kind != "timestamp" or records.scale.in_utc or cells.rows.max() > 2:
        return None
    steps = np.diff(times)
    is_one_hour = np.ptp(times % 1) < 1 / 24 and not ((steps > 1 / 24) & (steps < 300)).any()
    if not is_one_hour or not 0 < 24 * (times[0] % 1) < 4:
        return None
    clocks = [each.name for each in varying if re.search("[0-9]:[0-9]{2}", each.values[0])]
    column = f", such as {quoted(clocks[0])}," if clocks else ""
    return (
        "This looks like the hour that repeats when the clocks go back. Give a column in UTC or "
        f"with offsets{column} as panel.time, and write the request's times on that clock. Or set "
        "panel.aggregate to `mean`, to make the two hours one."
    )


def _advice(
    varying: list[_Varying],
    groups: Indices,
    records: Records,
    spec: PanelSpec,
    form: LongForm,
    selection: Selection,
) -> str:
    telling = _telling(varying, groups)
    if not telling:
        ids = [each.name for each in varying if each.split(groups).max() + 1 == len(groups)]
        named = sorted(ids, key=lambda name: not _PARTS.search(folded(name)))[:1]
        cause = f"The rows differ in {name_some(named)}. " if named else ""
        return (
            f"{cause}If they are parts of one amount, as receipts are, set panel.aggregate to "
            "`sum`, or to `mean` for repeated readings. Otherwise keep one row for each."
        )
    cause = "The rows differ in " + " and in ".join(
        f"{quoted(each.name)} ({name_some(each.values)})" for each in telling
    )
    parts = [each for each in telling if kind_of_parts(each.name, each.column, guess=False)]
    if parts and len(spec.time_columns) == 1 and records.scale.kind == "number":
        pair = json.dumps([*spec.time_columns, parts[0].name], ensure_ascii=False)
        rest = " and choose among the rest with panel.where" if len(telling) > 1 else ""
        return f"{cause}. Give both columns of the time, as panel.time {pair}{rest}."
    rows = selection.sources(np.arange(len(records.outcome))) % form.table.rows
    example, kept = {}, np.ones(len(rows), dtype=bool)
    for each in telling:
        column = _at(form.table.cells[each.name], rows)
        counts = np.bincount(column.codes[kept], minlength=len(column.texts))
        example[each.name] = each.total or column.texts[int(np.argmax(counts))]
        kept &= column.codes == column.texts.index_of(example[each.name])
    cells = Cells(records.unit_codes, records.period_codes)
    if 2 * np.count_nonzero(kept) < len(cells.rows):  # No choice of rows would keep the panel.
        return (
            f"{cause}. If they are different units, give each a name of its own. Only if they are "
            "parts of one amount, combine them with panel.aggregate."
        )
    where = f"panel.where, such as {json.dumps(example, ensure_ascii=False)[:300]}"
    if any(each.holds_measures or each.total for each in telling):
        return f"{cause}. Choose one with {where}."
    if all(_PARTS.search(folded(each.name)) for each in telling):
        return f"{cause}. Combine them with panel.aggregate, or choose one with {where}."
    return (
        f"{cause}. Choose one with {where}. Only if they are parts of one amount, combine them "
        "with panel.aggregate. If they are different units, give each a name of its own."
    )
