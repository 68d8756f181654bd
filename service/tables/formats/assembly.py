"""From the cells that a reader found to a table: names, empty rows, footers, decimal marks."""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from service.schemas.base import Mask
from service.schemas.problems import InvalidInput
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.columns import (
    LONG,
    blank_out,
    is_blank,
    keep_rows,
    to_column,
    without_needless_text,
)
from service.tables.formats.decimals import with_decimal_marks
from service.tables.formats.limits import check_shape
from service.tables.formats.mark_notes import notes_on_decorations, notes_on_marks
from service.tables.labels import folded, name_apart, suggestion, tidy_text
from service.tables.marks import FLAG_CELL
from service.tables.structure.body import skip_added_rows
from service.tables.structure.grid import Grid
from service.tables.table import Column, NumberColumn, Table, TextColumn
from service.wording import counted, listing, name_some, quoted

_LONGEST_NAME = 1000
# An append reads these notes back.
SHEET_READ = "Read the sheet {} of a workbook."
OTHER_SHEETS = "The workbook also has {} (option `sheet`)."


@dataclass(frozen=True)
class Sheet:
    """The cells below a header, as a reader found them."""

    names: list[str]
    columns: list[pl.Series]
    notes: list[str]
    header_row: int | None = None
    """The rows above the cells, in a file that people lay out; None for another format."""
    delimiter: str | None = None
    doubts: tuple[str, ...] = ()
    with_typed_fractions: set[int] = field(default_factory=set)
    """Text columns into which the reader wrote numbers, and so with a decimal point."""
    label_values: dict[int, dict[str, str]] = field(default_factory=dict)
    """For columns of labelled numbers, the number behind each label."""


def assemble(sheet: Sheet, options: ReadOptions, settings: Settings) -> Table:
    rows = len(sheet.columns[0]) if sheet.columns else 0
    check_shape(rows, len(sheet.columns), settings)
    if not rows:
        raise no_rows()
    notes = list(sheet.notes)
    cells, pointed = _named_columns(sheet, notes)
    kept, doubts = _filled_rows(cells, rows, notes), sheet.doubts
    if sheet.header_row is not None and kept.any():
        grid = Grid(list(cells), list(cells.values()), kept)
        if len(cells) > 2 or grid.time is not None:
            doubts += skip_added_rows(grid, sheet.header_row, notes)
    skipped = np.flatnonzero(~kept)
    if len(skipped) == rows:
        raise no_rows()
    if skipped.size:
        cells = {name: keep_rows(column, kept) for name, column in cells.items()}
    if options.missing_values:
        cells = {name: blank_out(column, options.missing_values) for name, column in cells.items()}
    cells |= with_decimal_marks(cells, pointed, sheet.delimiter, options.decimal, notes)
    notes += notes_on_marks(cells) + notes_on_decorations(cells)
    cells = {name: without_needless_text(column) for name, column in cells.items()}
    above = skipped - np.arange(len(skipped))
    return Table(rows - len(skipped), cells, notes, (sheet.header_row or 0) + 1, above, doubts)


def no_rows() -> InvalidInput:
    return InvalidInput("The table is empty. It needs column names and at least one row of data.")


def named_sheet(wanted: str, titles: list[str]) -> str:
    """The title that the option `sheet` names, or numbers from 1."""
    by_name = {str(number): title for number, title in enumerate(titles, start=1)}
    by_name |= {folded(title): title for title in titles}
    if folded(wanted) not in by_name:
        raise InvalidInput(f"There is no sheet {quoted(wanted)}. {suggestion(wanted, titles)}")
    return by_name[folded(wanted)]


def _named_columns(sheet: Sheet, notes: list[str]) -> tuple[dict[str, Column], set[str]]:
    """The columns by name, and the names of those whose decimal mark is known to be a point."""
    names = _distinct_names([tidy_text(name)[:_LONGEST_NAME] for name in sheet.names], notes)
    cells: dict[str, Column] = {}
    pointed, invented, flags, taken = set(), [], [], set(names)
    for place, (name, column) in enumerate(zip(names, _converted(sheet.columns), strict=True)):
        if not name:
            if is_blank(column).all():
                continue
            if place and _holds_flags(column, beside=names[place - 1]):
                flags.append(names[place - 1])
                continue
            name = f"column_{place + 1}"
            while name in taken:
                name += "_"
            invented.append(name)
        if place in sheet.label_values and isinstance(column, TextColumn):
            column = replace(column, label_values=sheet.label_values[place])
        cells[name] = column
        if place in sheet.with_typed_fractions:
            pointed.add(name)
    if invented:
        notes.append(f"Gave a name to each column without one: {listing(invented, len(invented))}.")
    if flags:
        notes.append(f"Skipped the column of flags beside {name_some(flags)}.")
    return cells, pointed


def _distinct_names(names: list[str], notes: list[str]) -> list[str]:
    """No column keeps a repeated name, so a job cannot take one of them for the other."""
    counts = Counter(filter(None, names))
    distinct = [
        name_apart(name, number) if counts[name] > 1 else name
        for number, name in enumerate(names, start=1)
    ]
    if renamed := [new for new, old in zip(distinct, names, strict=True) if new != old]:
        if not counts.keys().isdisjoint(renamed):
            raise InvalidInput(
                f"More than one column would be named like {name_some(renamed)}. "
                "Give each column a name of its own."
            )
        notes.append(f"Renamed the columns that share a name: {name_some(renamed)}.")
    return distinct


def _holds_flags(column: Column, beside: str) -> bool:
    """Whether it is one of the unnamed columns that Eurostat puts after each one of values."""
    if isinstance(column, NumberColumn) or not beside:
        return False
    may_be_flags = re.search("[0-9]{4}", beside) or "" in column.texts
    return bool(may_be_flags and column.texts.str.contains(f"^(?:{FLAG_CELL})?$").all())


def _converted(columns: list[pl.Series]) -> list[Column]:
    if len(columns[0]) <= LONG:
        return list(map(to_column, columns))
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return list(pool.map(to_column, columns))


def _filled_rows(cells: dict[str, Column], rows: int, notes: list[str]) -> Mask:
    columns, empty = list(cells.values()), np.ones(rows, dtype=bool)
    for column in columns:
        empty &= is_blank(column)
        if not empty.any():
            break
    kept = ~empty
    if empty.all():
        return kept
    filled = np.flatnonzero(kept) if empty.any() else range(rows)
    if inner := int(filled[-1]) + 1 - len(filled):
        notes.append(f"Skipped {counted(inner, 'empty row')}.")
    return kept
