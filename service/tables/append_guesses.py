"""Refuses an append for which a reader's guess goes against the dataset.

A night's few rows show less of their form than the whole table did. Nothing is inherited in
place of the guess, since an append may just as well come from another source.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np

from service.schemas.problems import InvalidInput
from service.schemas.uploads import DecimalMark, ReadOptions
from service.tables.columns import distinct_numbers
from service.tables.formats.encodings import CODE_PAGES
from service.tables.labels import ColumnNames
from service.tables.table import Table, TextColumn
from service.wording import quoted

_SAMPLED_LABELS = 50


def check_guesses(table: Table, earlier: ReadOptions, new: Table, given: ReadOptions) -> None:
    """The `table` was read with the `earlier` options, and the `new` rows with those `given`."""
    # A reader names an option in its notes only where it had a choice.
    if earlier.sheet and not given.sheet and any("(option `sheet`)" in each for each in new.notes):
        raise InvalidInput(
            f"The dataset was read from the sheet {quoted(earlier.sheet)}, and this workbook has "
            "several. Set `sheet` for the append too."
        )
    names = ColumnNames(table.columns)
    for name, column in new.cells.items():
        if not isinstance(column, TextColumn) or not (alike := names.matches(name)):
            continue
        if earlier.decimal and not given.decimal:
            _check_mark(name, column, earlier.decimal)
        if not given.encoding and isinstance(old := table.cells[alike[0]], TextColumn):
            _check_encoding(name, old, column)


def _check_mark(name: str, column: TextColumn, mark: DecimalMark) -> None:
    if column.decimal == mark:
        return
    guessed, marked = distinct_numbers(column), distinct_numbers(replace(column, decimal=mark))
    differs = np.isfinite(guessed) & np.isfinite(marked) & (guessed != marked)
    if differs.any() and not np.isinf(marked).any():
        raise InvalidInput(
            f"The column {quoted(name)} has {quoted(column.texts.filter(differs)[0])}, which can "
            f"be read in two ways. The dataset was read with `decimal` set to {quoted(mark)}. "
            "Set it for the append too."
        )


def _check_encoding(name: str, old: TextColumn, new: TextColumn) -> None:
    """Ýzmir has the bytes of İzmir, and would pass for another unit."""
    foreign = new.texts.filter(new.texts.str.contains(r"[^\x00-\x7f]"))
    # A lone character would match by chance.
    unknown = foreign.filter(~foreign.is_in(old.texts.implode()) & (foreign.str.len_chars() > 1))
    twins: dict[str, str] = {}
    for label in unknown.head(_SAMPLED_LABELS):
        for read_as, meant in permutations(["utf-8", *CODE_PAGES], 2):
            with suppress(UnicodeError):
                twins.setdefault(label.encode(read_as).decode(meant), label)
    if twins and len(known := old.texts.filter(old.texts.is_in(list(twins)))):
        raise InvalidInput(
            f"The column {quoted(name)} has {quoted(known[0])}, but the new rows have "
            f"{quoted(twins[known[0]])}, which is the same in another encoding. Set `encoding` "
            "for the file that was misread, and upload or append it again."
        )
