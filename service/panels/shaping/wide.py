"""Stacks a table that has a column for each unit, or for each period."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import polars as pl

from service.panels.shaping.cell_warnings import mixed_percentages
from service.panels.shaping.headings import refuse_misspelt
from service.panels.shaping.keys import rows_in_each_cell
from service.panels.shaping.named_columns import (
    ROW_NUMBERS,
    Columns,
    LongForm,
    Measure,
    refuse_namesakes,
)
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, LimitExceeded, pointer_to
from service.settings import Settings
from service.tables.columns import as_numbers, as_text, text_at
from service.tables.labels import canonical_label, repeated_name
from service.tables.periods import NUMBERED, TimeScale, read_periods
from service.tables.table import Column, Indices, NumberColumn, TextColumn
from service.wording import counted, name_some, quoted

_INDEX = re.compile(r"(?i)index|level_0|x|id|#|no\.?|row|rownames")
_MOST_GROUP_COLUMNS = 10


def from_wide(columns: Columns, spec: PanelSpec, settings: Settings) -> LongForm:
    if spec.treatment is not None:
        raise InvalidInput(
            "A wide table has no column for a treatment that changes over time. Give "
            "panel.treated, or use the long layout.",
            "/panel/treatment",
        )
    if isinstance(spec.spend, str):
        raise InvalidInput(
            "A wide table has no column for each cell's spend. Give panel.spend as one number, or "
            "use the long layout.",
            "/panel/spend",
        )
    has_time = any(columns.matches(name) for name in spec.time_columns)
    if spec.unit is None or (has_time and not columns.matches(spec.unit)):
        return _column_for_each_unit(columns, spec, settings)
    return _column_for_each_period(columns, spec, settings)


def _column_for_each_unit(columns: Columns, spec: PanelSpec, settings: Settings) -> LongForm:
    roles = ["covariates", "index_time", "first_treated", "per", "cluster", "weights"]
    roles += ["group"] if isinstance(spec.group, str) else []
    if given := [role for role in roles if getattr(spec, role) not in (None, [])]:
        raise InvalidInput(
            f"A table with a column for each unit has no place for a column of {given[0]}. Use "
            "the long layout.",
            "/panel/layout",
        )
    time, scale = columns.time(spec)
    names = _without_row_numbers(columns, spec)
    # A column that has the same few values in every period names stacked groups, and no unit.
    groups = [
        name
        for name in (names[:_MOST_GROUP_COLUMNS] if len(time.texts) < len(time) else [])
        if len((column := as_text(columns.table.cells[name])).texts) > 1
        and rows_in_each_cell([time.codes, column.codes])
    ]
    headings = _without_stub([name for name in names if name not in groups], spec.outcome)
    unit, outcome = _stack(columns, headings, settings)
    unused = [name for name in columns.unused() if name not in headings]
    time = _tile(time, len(headings))
    return LongForm(unit, time, outcome, spec.outcome, columns.table, unused, scale)


def _without_row_numbers(columns: Columns, spec: PanelSpec) -> list[str]:
    """The unused columns but for an index that was saved with the table, which is no unit."""
    named = {*map(canonical_label, [*spec.exclude, *(spec.donors or []), *(spec.treated or {})])}

    def is_index(name: str) -> bool:
        if name in named or not (ROW_NUMBERS.fullmatch(name) or _INDEX.fullmatch(name)):
            return False
        numbers = np.sort(as_numbers(columns.table.cells[name]))
        if not np.isfinite(numbers).all() or (numbers % 1).any() or not np.diff(numbers).all():
            return False
        # An index keeps its numbers when rows are dropped, so an unnamed one may have holes.
        counts_rows = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1
        return bool(counts_rows or ROW_NUMBERS.fullmatch(name))

    indexes = list(filter(is_index, columns.unused()))
    if indexes:
        message = f"Left out {name_some(indexes)}, which only numbers the rows."
        columns.warnings.append(Notice(code="ignored_columns", message=message))
    return [name for name in columns.unused() if name not in indexes]


def _column_for_each_period(columns: Columns, spec: PanelSpec, settings: Settings) -> LongForm:
    rows = columns.table.rows
    unit = columns.text(spec.unit, "unit")
    index_time = columns.optional_text(spec, "index_time")
    first_treated = columns.optional_text(spec, "first_treated")
    labels = columns.labels(spec)
    headings = _period_headings(columns, spec)
    per, weights = (columns.optional_measure(spec, role) for role in ("per", "weights"))
    time, outcome = _stack(columns, headings, settings)
    if 8 * len(outcome.values) * len(spec.covariates) > settings.max_unpacked_bytes:
        raise LimitExceeded(
            f"{len(spec.covariates)} covariates for {len(outcome.values):,} cells pass the limit "
            f"{settings.limit('max_unpacked_bytes')}. Use fewer covariates.",
            "/panel/covariates",
        )

    def repeated(measure: Measure) -> Measure:
        values = np.tile(measure.values, len(headings))
        return replace(measure, values=values, text_at=lambda row: measure.text_at(row % rows))

    return LongForm(
        unit=_tile(unit, len(headings)),
        time=time,
        outcome=outcome,
        outcome_name=spec.outcome,
        covariates=dict(
            _wide_covariate(columns, spec, place, headings) for place in range(len(spec.covariates))
        ),
        per=per and repeated(per),
        weights=weights and repeated(weights),
        labels={role: _tile(column, len(headings)) for role, column in labels.items()},
        index_time=index_time and _tile(index_time, len(headings)),
        first_treated=first_treated and _tile(first_treated, len(headings)),
        table=columns.table,
        unused=[name for name in columns.unused() if name not in headings],
    )


def _wide_covariate(
    columns: Columns, spec: PanelSpec, place: int, headings: dict[str, str]
) -> tuple[str, Measure]:
    """Its name and cells. `price` stands for price_2019, price_2020 and so on, each in its period.

    A period's own column holds from that period on, so that no earlier fit can read it.
    """
    wanted, rows = spec.covariates[place], columns.table.rows
    scale, times = read_periods(pl.Series(list(headings.values())), time_format=spec.time_format)
    series = {} if columns.matches(wanted) else _with_stub(columns.names, wanted)
    refuse_namesakes(list(series), "Rename or remove all but one", "/panel/layout")
    by_time = dict(zip(_times(scale, series.values()), series, strict=True))
    name, sources = wanted, [by_time.get(time) for time in times]
    if not any(sources):
        name = columns.find(wanted, "covariates", place)
        (since,) = _times(scale, [headings.get(name) or _date_in_series(columns.names, name)])
        sources = [None if time < since else name for time in times]
    used = dict.fromkeys(filter(None, sources))
    measures = {each: columns.measure(each, "covariates", place) for each in used}
    gap = np.full(rows, np.nan)
    return name, Measure(
        f"The column {quoted(name)}",
        pointer_to("panel", "covariates", place),
        np.concatenate([measures[each].values if each else gap for each in sources]),
        lambda row: measures[sources[row // rows] or ""].text_at(row % rows),
    )


def _date_in_series(names: Sequence[str], name: str) -> str:
    """The 2020 of price_2020, if price has other columns. The 2 of x2 is more often no period."""
    match = re.fullmatch(r"(.*?)[-_.: ]*([0-9]{4}.*)", name)
    return match[2] if match and len(_with_stub(names, match[1])) > 1 else ""


def _times(scale: TimeScale, texts: Iterable[str]) -> Floats:
    return scale.spans(pl.Series(list(texts), dtype=pl.String))[0]


def _tile(column: TextColumn, times: int) -> TextColumn:
    return replace(column, codes=np.tile(column.codes, times))


def _without_stub(names: list[str], stub: str | None) -> dict[str, str]:
    """Each column and what its name says once `sales` is taken from `sales_2020`.

    If several names have the stub, the others hold something else and are left out.
    """
    stubbed = _with_stub(names, stub)
    return stubbed if len(stubbed) > 1 else {name: name for name in names}


def _with_stub(names: Sequence[str], stub: str | None) -> dict[str, str]:
    pattern = re.compile(rf"{re.escape(stub or '')}(?:[-_.: ]+|(?=[0-9]))(.+)", re.IGNORECASE)
    return {name: match[1] for name in names if stub and (match := pattern.fullmatch(name))}


def _possible_periods(columns: Columns, spec: PanelSpec) -> list[str]:
    """The unused columns, less those of other measures. An outcome's column may serve as both."""
    named: set[str] = set()
    for wanted in filter(None, [*spec.covariates, spec.per, spec.weights]):
        named.update(columns.matches(wanted) or _with_stub(columns.names, wanted))
    if not named:
        return columns.unused()
    headings = _without_stub(columns.unused(), spec.outcome)
    rest = [heading for name, heading in headings.items() if name not in named]
    texts = pl.Series(rest or list(headings.values()), dtype=pl.String)
    times = _times(read_periods(texts, time_format=spec.time_format)[0], headings.values())
    named -= set(compress(headings, ~np.isnan(times)))
    return [name for name in columns.unused() if name not in named]


def _period_headings(columns: Columns, spec: PanelSpec) -> dict[str, str]:
    names = _possible_periods(columns, spec)
    headings = _without_stub(names, spec.outcome)
    texts = pl.Series(list(headings.values()), dtype=pl.String)
    scale, positions = read_periods(texts, time_format=spec.time_format)
    read = dict(zip(headings, ~np.isnan(positions), strict=True))
    others = [name for name in names if not read.get(name)]
    if namesakes := [name for name in others if repeated_name(name)]:
        alike = pl.Series([repeated_name(name) for name in namesakes])
        are_periods = ~np.isnan(scale.spans(alike)[0])
        mend = "Rename or remove all but one"
        refuse_namesakes(list(compress(namesakes, are_periods)), mend, "/panel/layout")
    if len(names) - len(others) < 2:
        raise InvalidInput(
            "The wide layout needs a column for each period, but these names are no periods: "
            f"{name_some(others)}. If each column is a unit, give "
            "panel.time and not panel.unit. If the names start with the outcome's, as in "
            "sales_2020, give that as panel.outcome.",
            "/panel/layout",
        )
    stubs = texts.str.extract(NUMBERED).drop_nulls()
    if scale.prefix and stubs.is_duplicated().sum() > (stubs == scale.prefix).sum():
        raise InvalidInput(
            "The columns hold several series. Give the start of the outcome's names, such as "
            f"{quoted(scale.prefix.rstrip('_ .#-'))}, as panel.outcome.",
            "/panel/outcome",
        )
    refuse_misspelt(texts.to_list(), positions, scale, spec)
    if others:
        message = (
            f"Left out {counted(len(others), 'column')} not named by a period: {name_some(others)}."
        )
        columns.warnings.append(Notice(code="ignored_columns", message=message))
    return {name: heading for name, heading in headings.items() if read[name]}


def _stack(
    columns: Columns, headings: dict[str, str], settings: Settings
) -> tuple[TextColumn, Measure]:
    """The columns one below the other: each cell's heading, and its value."""
    rows = columns.table.rows
    if not headings:
        raise InvalidInput("The wide table has no column of outcomes.", "/panel/layout")
    if rows * len(headings) > settings.max_cells:
        raise LimitExceeded(
            f"{rows:,} rows by {len(headings):,} columns make {rows * len(headings):,} cells, "
            f"past the limit {settings.limit('max_cells')}. Upload a smaller table.",
            "/panel",
        )
    names, cells = list(headings), columns.table.cells
    refuse_namesakes(names, "Rename or remove all but one", "/panel/layout")
    values = np.empty((len(names), rows))
    ambiguous: dict[str, Column] = {}
    for place, name in enumerate(names):
        column = cells[name]
        values[place] = as_numbers(column)
        if not isinstance(column, NumberColumn) and (column.decimal_guessed or not column.decimal):
            ambiguous[name] = column
    columns.check_decimals(ambiguous, "/panel/outcome")
    columns.warnings += mixed_percentages([cells[name] for name in names])
    codes: Indices = np.repeat(np.arange(len(names), dtype=np.int32), rows)
    outcome = Measure(
        "The outcome",
        "/panel/outcome",
        values.ravel(),
        lambda row: text_at(cells[names[row // rows]], row % rows),
    )
    return TextColumn(pl.Series(list(headings.values())), codes), outcome
