"""Finds the columns that a request names, and brings a wide table into long form."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np
import polars as pl

from service.panels.shaping.cell_warnings import mixed_percentages
from service.panels.shaping.filtering import rows_where
from service.panels.shaping.headings import refuse_misspelt
from service.panels.shaping.keys import filled_keys, rows_in_each_cell
from service.panels.shaping.time_parts import join_time
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, LimitExceeded, pointer_to
from service.settings import Settings
from service.tables.columns import as_numbers, as_text, text_at, unlabelled
from service.tables.labels import ColumnNames, canonical_label, folded, repeated_name, suggestion
from service.tables.periods import NUMBERED, TimeScale, read_periods
from service.tables.table import Column, Indices, NumberColumn, Table, TextColumn
from service.wording import counted, listing, name_some, quoted

# What pandas, R and the reader call a column of row numbers.
ROW_NUMBERS = re.compile(r"column_1|Unnamed: 0(?:\.[0-9]+)?|\.\.\.1|__index_level_0__")
# These roles may share a column with another, as weights do with `per`. They are found last.
_SHARING = ("covariates", "cluster", "weights", "group")
_INDEX = re.compile(r"(?i)index|level_0|x|id|#|no\.?|row|rownames")
_MOST_GROUP_COLUMNS = 10


@dataclass(frozen=True)
class Measure:
    """An outcome or a covariate, not yet checked."""

    title: str
    pointer: str
    values: Floats
    """(R,); NaN for a gap; infinity for a cell that is no finite number."""
    text_at: Callable[[int], str]


@dataclass(frozen=True)
class LongForm:
    """R rows in the file's order."""

    unit: TextColumn
    time: TextColumn
    outcome: Measure
    outcome_name: str | None
    table: Table
    """In the wide layout, its rows come round once for each column of outcomes."""
    unused: list[str]
    """The columns that have no role."""
    scale: TimeScale | None = None
    """How to read a time that was joined from two columns."""
    covariates: dict[str, Measure] = field(default_factory=dict)
    treatment: TextColumn | None = None
    index_time: TextColumn | None = None
    first_treated: TextColumn | None = None
    per: Measure | None = None
    spend: Measure | None = None
    weights: Measure | None = None
    labels: dict[str, TextColumn] = field(default_factory=dict)
    """The columns `cluster` and `group`."""

    def row_number(self, row: int) -> int:
        return self.table.row_number(int(row) % self.table.rows)


def long_form(
    table: Table, spec: PanelSpec, settings: Settings, warnings: list[Notice]
) -> LongForm:
    """The named columns, with a row for each unit-period. Adds to `warnings`."""
    columns = _Columns(table, warnings)
    columns.fill_keys(spec)
    if spec.where:
        conditions = {columns.resolve(name, "where", name): spec.where[name] for name in spec.where}
        if len(conditions) < len(spec.where):
            raise InvalidInput("panel.where names a column twice. Keep one.", "/panel/where")
        columns.table = rows_where(columns.table, conditions)
        columns.filters = set(conditions)
    return _long(columns, spec) if spec.layout == "long" else _wide(columns, spec, settings)


class _Columns(ColumnNames):
    def __init__(self, table: Table, warnings: list[Notice]) -> None:
        super().__init__(table.columns)
        self.table, self.warnings, self.names = table, warnings, table.columns
        self.roles: dict[str, str] = {}
        self.filters: set[str] = set()

    def fill_keys(self, spec: PanelSpec) -> None:
        unit, time, filters = (
            [name for wanted in names for name in self.matches(wanted)[:1]]
            for names in ([spec.unit or ""], spec.time_columns, spec.where or {})
        )
        keys = filled_keys(self.table.cells, [*unit, *time], time, filters)
        self.table = replace(self.table, cells=ChainMap(keys, self.table.cells))  # type: ignore[arg-type]

    def resolve(self, wanted: str, *role: str | int) -> str:
        pointer, matches = pointer_to("panel", *role), self.matches(wanted)
        if not matches and re.fullmatch("column_[1-3]", wanted):
            # The release left a column so named where its name stood in the row of a caption.
            matches = self.names[int(wanted[-1]) - 1 :][:1] if role == ("unit",) else []
        if not matches:
            _refuse_namesakes(
                [
                    name
                    for name in self.names
                    if folded(repeated_name(name) or "") == folded(wanted)
                ],
                "Give one of them",
                pointer,
            )
            raise InvalidInput(
                f"There is no column {quoted(wanted)}. {suggestion(wanted, self.names)}", pointer
            )
        if len(matches) > 1:
            raise InvalidInput(
                f"{quoted(wanted)} may be any of the columns "
                f"{name_some(matches)}. Spell it as the file does.",
                pointer,
            )
        return matches[0]

    def find(self, wanted: str, *role: str | int) -> str:
        name, pointer = self.resolve(wanted, *role), pointer_to("panel", *role)
        if self.roles.setdefault(name, str(role[0])) != role[0] and role[0] not in _SHARING:
            raise InvalidInput(
                f"The column {quoted(name)} is given as both panel.{self.roles[name]} and "
                f"panel.{role[0]}. Each needs a column of its own.",
                pointer,
            )
        return name

    def text(self, wanted: str | None, role: str) -> TextColumn:
        return as_text(self.table.cells[self.find(wanted or "", role)])

    def optional_text(self, spec: PanelSpec, role: str) -> TextColumn | None:
        wanted = getattr(spec, role)
        return None if wanted is None else self.text(wanted, role)

    def time(self, spec: PanelSpec) -> tuple[TextColumn, TimeScale | None]:
        parts = {self.find(name, "time"): self.text(name, "time") for name in spec.time_columns}
        if len(parts) < len(spec.time_columns):
            raise InvalidInput("panel.time names one column twice. Give it once.", "/panel/time")
        if len(parts) == 2:
            return join_time(parts)
        (column,) = parts.values()
        if (
            column.label_values
            and np.isnan(read_periods(column.texts, ".", spec.time_format)[1]).any()
        ):
            return unlabelled(column), None  # Labels such as "baseline" name numbered waves.
        return column, None

    def outcome(self, spec: PanelSpec) -> Measure:
        if spec.aggregate != "count":
            return self.measure(spec.outcome or "", "outcome")
        if spec.outcome is not None:
            self.resolve(spec.outcome, "outcome")
        return Measure("The count", "/panel/aggregate", np.ones(self.table.rows), str)

    def optional_measure(self, spec: PanelSpec, role: str) -> Measure | None:
        wanted = getattr(spec, role)
        return self.measure(wanted, role) if isinstance(wanted, str) else None

    def labels(self, spec: PanelSpec) -> dict[str, TextColumn]:
        given = {"cluster": spec.cluster, "group": spec.group}
        return {role: self.text(it, role) for role, it in given.items() if isinstance(it, str)}

    def measure(self, wanted: str, *role: str | int) -> Measure:
        name, pointer = self.find(wanted, *role), pointer_to("panel", *role)
        column = self.table.cells[name]
        self.check_decimals({name: column}, pointer)
        self.warnings += mixed_percentages([column])
        return Measure(
            f"The column {quoted(name)}", pointer, as_numbers(column), partial(text_at, column)
        )

    def covariates(self, spec: PanelSpec) -> dict[str, Measure]:
        return {
            self.find(name, "covariates", place): self.measure(name, "covariates", place)
            for place, name in enumerate(spec.covariates)
        }

    def check_decimals(self, columns: dict[str, Column], pointer: str) -> None:
        texts = {name: cells for name, cells in columns.items() if isinstance(cells, TextColumn)}
        for name, column in texts.items():
            if column.decimal is None:
                example = column.texts.filter(column.texts.str.contains("[0-9][.,][0-9]{3}"))[0]
                raise InvalidInput(
                    f"In the column {quoted(name)}, {quoted(example)} may have a decimal mark or "
                    "a thousands separator. Upload the file with the option decimal=. or "
                    "decimal=, or write the numbers without thousands separators.",
                    pointer,
                )
        guessed = [
            f"{quoted(name)} ({'point' if column.decimal == '.' else 'comma'})"
            for name, column in texts.items()
            if column.decimal_guessed
        ]
        if guessed:
            message = (
                f"The decimal mark is a guess in {listing(guessed, len(guessed))}. If the numbers "
                "are off by a factor of 1,000, upload the file with the option `decimal`."
            )
            self.warnings.append(Notice(code="decimal_guessed", message=message))

    def unused(self) -> list[str]:
        return [name for name in self.names if name not in self.roles and name not in self.filters]


def _refuse_namesakes(names: list[str], mend: str, pointer: str) -> None:
    """`names` were given by the reader to columns that the file names alike."""
    if repeated := [name for name in names if repeated_name(name)]:
        raise InvalidInput(
            f"More than one column is named {quoted(repeated_name(repeated[0]))}: "
            f"{name_some(repeated)}. {mend}.",
            pointer,
        )


def _long(columns: _Columns, spec: PanelSpec) -> LongForm:
    if spec.unit is None:
        name = columns.find(spec.outcome, "outcome") if spec.outcome else "count"
        unit = TextColumn(pl.Series([name]), np.zeros(columns.table.rows, dtype=np.int32))
    else:
        unit = columns.text(spec.unit, "unit")
    time, scale = columns.time(spec)
    return LongForm(
        unit=unit,
        time=time,
        scale=scale,
        outcome=columns.outcome(spec),
        outcome_name="count" if spec.aggregate == "count" else columns.matches(spec.outcome)[0],
        treatment=columns.optional_text(spec, "treatment"),
        first_treated=columns.optional_text(spec, "first_treated"),
        index_time=columns.optional_text(spec, "index_time"),
        per=columns.optional_measure(spec, "per"),
        spend=columns.optional_measure(spec, "spend"),
        covariates=columns.covariates(spec),
        weights=columns.optional_measure(spec, "weights"),
        labels=columns.labels(spec),
        table=columns.table,
        unused=columns.unused(),
    )


def _wide(columns: _Columns, spec: PanelSpec, settings: Settings) -> LongForm:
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


def _column_for_each_unit(columns: _Columns, spec: PanelSpec, settings: Settings) -> LongForm:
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


def _without_row_numbers(columns: _Columns, spec: PanelSpec) -> list[str]:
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


def _column_for_each_period(columns: _Columns, spec: PanelSpec, settings: Settings) -> LongForm:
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
    columns: _Columns, spec: PanelSpec, place: int, headings: dict[str, str]
) -> tuple[str, Measure]:
    """Its name and cells. `price` stands for price_2019, price_2020 and so on, each in its period.

    A period's own column holds from that period on, so that no earlier fit can read it.
    """
    wanted, rows = spec.covariates[place], columns.table.rows
    scale, times = read_periods(pl.Series(list(headings.values())), time_format=spec.time_format)
    series = {} if columns.matches(wanted) else _with_stub(columns.names, wanted)
    _refuse_namesakes(list(series), "Rename or remove all but one", "/panel/layout")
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


def _possible_periods(columns: _Columns, spec: PanelSpec) -> list[str]:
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


def _period_headings(columns: _Columns, spec: PanelSpec) -> dict[str, str]:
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
        _refuse_namesakes(list(compress(namesakes, are_periods)), mend, "/panel/layout")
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
    columns: _Columns, headings: dict[str, str], settings: Settings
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
    _refuse_namesakes(names, "Rename or remove all but one", "/panel/layout")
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
