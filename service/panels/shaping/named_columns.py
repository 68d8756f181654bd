"""Finds the columns that a request names, and holds them in long form."""

import re
from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from service.panels.shaping.cell_warnings import mixed_percentages
from service.panels.shaping.keys import filled_keys
from service.panels.shaping.time_parts import join_time
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.columns import as_numbers, as_text, text_at, unlabelled
from service.tables.labels import ColumnNames, folded, repeated_name, suggestion
from service.tables.periods import TimeScale, read_periods
from service.tables.table import Column, Table, TextColumn
from service.wording import listing, name_some, quoted

# What pandas, R and the reader call a column of row numbers.
ROW_NUMBERS = re.compile(r"column_1|Unnamed: 0(?:\.[0-9]+)?|\.\.\.1|__index_level_0__")
# These roles may share a column with another, as weights do with `per`. They are found last.
_SHARING = ("covariates", "cluster", "weights", "group")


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


class Columns(ColumnNames):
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
            refuse_namesakes(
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


def refuse_namesakes(names: list[str], mend: str, pointer: str) -> None:
    """`names` were given by the reader to columns that the file names alike."""
    if repeated := [name for name in names if repeated_name(name)]:
        raise InvalidInput(
            f"More than one column is named {quoted(repeated_name(repeated[0]))}: "
            f"{name_some(repeated)}. {mend}.",
            pointer,
        )
