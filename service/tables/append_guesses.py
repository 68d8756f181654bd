"""Refuses an append for which a reader's guess goes against the dataset.

A night's few rows show less of their form than the whole table did. Nothing is inherited in
place of the guess, since an append may just as well come from another source.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np
import polars as pl
from pydantic import BaseModel

from service.schemas.problems import InvalidInput
from service.schemas.uploads import DecimalMark, ReadOptions
from service.tables.columns import as_text, distinct_numbers
from service.tables.formats.assembly import OTHER_SHEETS, SHEET_READ
from service.tables.formats.encodings import CODE_PAGES
from service.tables.labels import ColumnNames
from service.tables.numbers import may_be_dot_thousands
from service.tables.table import Column, Table, TextColumn
from service.wording import quoted

_SAMPLED_LABELS = 50


class EarlierReading(BaseModel):
    """What a version's description records of how its files were read."""

    missing_values: list[str] = []
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    sheet_read: str | None = None
    """Its title in quotes, whether it was named or guessed."""

    def after(self, options: ReadOptions, notes: list[str]) -> "EarlierReading":
        given = options.model_dump(exclude_defaults=True)
        title = _noted(SHEET_READ, notes) or self.sheet_read
        return EarlierReading(**self.model_dump() | given | {"sheet_read": title})


def check_guesses(table: Table, earlier: EarlierReading, new: Table, given: ReadOptions) -> None:
    """The `new` rows were read with the `given` options."""
    if not given.sheet:
        _check_sheet(earlier, new.notes)
    names = ColumnNames(table.columns)
    for name, column in new.cells.items():
        if not isinstance(column, TextColumn) or not (alike := names.matches(name)):
            continue
        old = table.cells[alike[0]]
        if not given.decimal:
            _check_mark(name, old, column, earlier.decimal)
        if not given.encoding and isinstance(old, TextColumn):
            _check_encoding(name, old, column, earlier.encoding)


def _noted(sentence: str, notes: list[str]) -> str:
    """What the notes have in the place of the sentence's {}, if they have the sentence."""
    start, end = sentence.split("{}")
    return next((n[len(start) : -len(end)] for n in notes if n.startswith(start)), "")


def _check_sheet(earlier: EarlierReading, notes: list[str]) -> None:
    title, others = earlier.sheet_read, _noted(OTHER_SHEETS, notes)
    guess = _noted(SHEET_READ, notes)
    if title and others and guess != title and (earlier.sheet or title in others):
        raise InvalidInput(
            f"The dataset was read from the sheet {title}, but of this workbook {guess} would be. "
            "Set `sheet`."
        )


def _check_mark(name: str, old: Column, new: TextColumn, mark: DecimalMark | None) -> None:
    if new.decimal in (mark, None) or (new.decimal == "," and not mark):
        return
    if not new.texts.str.contains("[0-9][.,][0-9]{3}").any():  # Spares most columns the parsing.
        return
    other = replace(new, decimal="," if new.decimal == "." else ".")
    guessed, otherwise = distinct_numbers(new), distinct_numbers(other)
    differs = np.isfinite(guessed) & (guessed != otherwise)
    if not differs.any() or np.isinf(otherwise).any():
        return
    # Without an earlier mark, the rows are doubted as they would be in one file with the old ones.
    if mark or may_be_dot_thousands(pl.concat([as_text(old).texts, new.texts])):
        raise InvalidInput(
            f"The column {quoted(name)} has {quoted(new.texts.filter(differs)[0])}, which can be "
            "read in two ways. Set `decimal` to the decimal mark of the new rows."
        )


def _check_encoding(name: str, old: TextColumn, new: TextColumn, earlier: str | None) -> None:
    """Ýzmir has the bytes of İzmir, and would pass for another unit."""
    foreign = new.texts.filter(new.texts.str.contains(r"[^\x00-\x7f]"))
    # A lone character would match by chance.
    unknown = foreign.filter(~foreign.is_in(old.texts.implode()) & (foreign.str.len_chars() > 1))
    twins: dict[str, str] = {}
    for label in unknown.head(_SAMPLED_LABELS):
        for read_as, meant in permutations([earlier or "utf-8", "utf-8", *CODE_PAGES], 2):
            with suppress(UnicodeError, LookupError):
                twins.setdefault(label.encode(read_as).decode(meant), label)
    if twins and len(known := old.texts.filter(old.texts.is_in(list(twins)))):
        raise InvalidInput(
            f"The column {quoted(name)} has {quoted(known[0])}, but the new rows have "
            f"{quoted(twins[known[0]])}, which is the same in another encoding. Set `encoding` "
            "for the file that was misread, and upload or append it again."
        )
