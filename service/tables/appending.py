"""Adds rows to a table, and refuses those that would read differently from its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from service.schemas.base import Ints
from service.schemas.problems import InvalidInput
from service.schemas.uploads import ColumnProfile
from service.tables.columns import as_text, distinct_numbers, is_blank
from service.tables.joining import join_tables
from service.tables.labels import ColumnNames, canonical_labels
from service.tables.periods import read_periods
from service.tables.profile import profile_table
from service.tables.table import Column, NumberColumn, Table, TextColumn
from service.wording import counted, name_some, quoted

_CODE = "^0[0-9]+$"
_HOLDS = {"integer": "numbers", "number": "numbers", "boolean": "flags", "time": "times"}
_OR_UPLOAD = "Write the new rows as the dataset's are written, or upload the whole table again."


class Appended(NamedTuple):
    added: Table
    """The new rows, in columns of the same order and types as the table's."""
    replaced: Ints
    """The positions of the table's rows that give way to them."""
    whole: Table
    profile: list[ColumnProfile]
    """Of the whole."""


def append_rows(
    table: Table, profile: Sequence[ColumnProfile], new: Table, keys: Sequence[str]
) -> Appended:
    """Add rows to a profiled table, replacing all those that agree with them in the `keys`."""
    cells = {
        name: _conformed(name, table.cells[name], new.cells[given])
        for name, given in _paired_names(table.columns, new.columns).items()
    }
    added = replace(new, cells=cells)
    replaced = np.empty(0, np.int64)
    whole = join_tables([table, added], replaced)
    if keys:
        times = {each.name for each in profile if each.kind == "time"}
        keys = _key_names(table, keys)
        replaced = _matching_rows(whole, table.rows, keys, times)
        _refuse_empty_keys(table, replaced, keys, times)
        whole = join_tables([whole], replaced)
    # In full, so that it does not keep the earlier table alive.
    whole = replace(whole, cells=dict(whole.cells))
    after = profile_table(whole)
    for stored, joined in zip(profile, after, strict=True):
        if _reads_differently(stored, joined) or stored.kind == "time":
            _check_form(table, added, joined)
    return Appended(added, replaced, whole, after)


def _paired_names(expected: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """Each of the table's names, and how the new rows spell it."""
    columns = ColumnNames(expected)
    found = {alike[0]: name for name in given if len(alike := columns.matches(name)) == 1}
    known = set(found.values())
    faults = [
        f"{verb} {name_some(names)}"
        for verb, names in (
            ("lacks", [name for name in expected if name not in found]),
            ("adds", [name for name in given if name not in known]),
        )
        if names
    ]
    if faults:
        raise InvalidInput(
            f"The file must have the dataset's columns, but it {' and '.join(faults)}. "
            "If its header was misread, set `header_row`, `delimiter` or `sheet`. To change the "
            "columns, upload the whole table again."
        )
    return {name: found[name] for name in expected}


def _refusal(name: str, reason: str, mend: str = _OR_UPLOAD) -> InvalidInput:
    return InvalidInput(f"The column {quoted(name)} {reason}. {mend}")


def _conformed(name: str, old: Column, new: Column) -> Column:
    if isinstance(old, NumberColumn):
        return new if isinstance(new, NumberColumn) else _as_numbers(name, new)
    texts = as_text(new)
    _check_spellings(name, old, texts)
    read = _deciding_mark(name, old, texts)
    labels = _merged_labels(name, old, texts)
    return replace(read, texts=texts.texts, codes=texts.codes, label_values=labels)


def _merged_labels(name: str, old: TextColumn, new: TextColumn) -> dict[str, str]:
    """A statistics package's labels must stand for the same numbers, and not turn into them."""
    merged = {**old.label_values, **new.label_values}
    for part in (old, new) if merged else ():
        present = set(canonical_labels(part.texts))
        for label, number in merged.items():
            if part.label_values.get(label, number) != number or (
                number and number in present and label not in part.label_values
            ):
                raise _refusal(
                    name, f"does not have the label {quoted(label)} for one number in all rows"
                )
    return merged


def _as_numbers(name: str, new: TextColumn) -> NumberColumn:
    numbers = distinct_numbers(new)
    others = new.texts.filter(np.isinf(numbers) | new.texts.str.contains(_CODE).to_numpy())
    if len(others):
        raise _refusal(name, f"holds numbers, but the new rows have {quoted(others[0])}")
    if (new.decimal is None or new.decimal_guessed) and _depends_on_mark(new):
        raise _refusal(name, "has an unclear decimal mark in the new rows", "Set `decimal`.")
    return NumberColumn(numbers[new.codes])


def _depends_on_mark(column: TextColumn) -> bool:
    marked = column.texts.filter(column.texts.str.contains("[.,]"))
    for part in (marked.head(100), marked) if len(marked) else ():
        with_point = distinct_numbers(replace(column, texts=part, decimal="."))
        with_comma = distinct_numbers(replace(column, texts=part, decimal=","))
        if not np.array_equal(with_point, with_comma, equal_nan=True):
            return True
    return False


def _deciding_mark(name: str, old: TextColumn, new: TextColumn) -> TextColumn:
    """The old column, with the decimal mark that suits both."""
    if not _depends_on_mark(new):
        return old
    if not _depends_on_mark(old):
        return replace(old, decimal=new.decimal, decimal_guessed=new.decimal_guessed)
    if old.decimal != new.decimal:
        marks = {".": "a decimal point", ",": "a decimal comma", None: "an unclear decimal mark"}
        raise _refusal(
            name,
            f"has {marks[old.decimal]}, but the new rows were read with {marks[new.decimal]}",
            f"If that reading is wrong, set `decimal`. {_OR_UPLOAD}",
        )
    return replace(old, decimal_guessed=old.decimal_guessed and new.decimal_guessed)


def _check_spellings(name: str, old: TextColumn, new: TextColumn) -> None:
    """A spreadsheet turns 01001 into 1001, which would pass for another unit."""
    if not any(column.texts.str.contains(_CODE).any() for column in (old, new)):
        return
    known = set(canonical_labels(old.texts))
    by_number = {label.lstrip("0"): label for label in known if label.isdigit()}
    for label in canonical_labels(new.texts):
        if label not in known and label.isdigit() and (alike := by_number.get(label.lstrip("0"))):
            raise _refusal(name, f"has {quoted(alike)}, but the new rows have {quoted(label)}")


def _reads_differently(part: ColumnProfile, whole: ColumnProfile) -> bool:
    if part.kind not in _HOLDS or whole.kind == "empty":
        return False
    loses_range = part.kind == "time" and part.minimum is not None and whole.minimum is None
    return loses_range or _HOLDS[part.kind] != _HOLDS.get(whole.kind)


def _check_form(table: Table, added: Table, whole: ColumnProfile) -> None:
    """The old column is profiled again, as an earlier release may have read it otherwise."""
    if whole.kind == "time" and whole.minimum is not None:
        return
    name = whole.name
    old, new = (
        profile_table(replace(part, cells={name: part.cells[name]}))[0] for part in (table, added)
    )
    if _reads_differently(old, whole) or (old.kind == "time" and _reads_differently(new, whole)):
        texts = as_text(added.cells[name])
        odd = texts.texts.filter(np.isinf(distinct_numbers(texts))).head(3).to_list()
        raise _refusal(
            name,
            f"holds {_HOLDS[old.kind]} such as {name_some(old.examples[:3])}, but the new rows "
            f"have {name_some(odd or new.examples[:3])}",
        )


def _key_names(table: Table, keys: Sequence[str]) -> list[str]:
    columns = ColumnNames(table.columns)
    for key in keys:
        if len(columns.matches(key)) != 1:
            # No nearest name is offered: `city` for `city,day` would replace a city's history.
            raise InvalidInput(
                f"There is no column {quoted(key)}. Choose from {name_some(table.columns)}, and "
                "repeat `key` for each column, as in key=city&key=day.",
                "/query/key",
            )
    return [columns.matches(key)[0] for key in keys]


def _refuse_empty_keys(table: Table, replaced: Ints, keys: Sequence[str], times: set[str]) -> None:
    """One of several keys may be empty, as for `no segment`. An empty period or id names no row."""
    blanks = {name: is_blank(table.cells[name])[replaced] for name in keys}
    has_no_key = np.all(list(blanks.values()), axis=0)
    for name, blank in blanks.items():
        if count := int((blank if name in times else has_no_key).sum()):
            raise _refusal(
                name,
                f"is a key and has empty cells, which would replace {counted(count, 'row')}",
                "Fill them in, or append those rows without `key`.",
            )


def _matching_rows(whole: Table, old_rows: int, keys: Sequence[str], times: set[str]) -> Ints:
    values = [_identities(whole.cells[name], name in times) for name in keys]
    frame = pl.DataFrame({f"key{place}": each for place, each in enumerate(values)})
    old, new = frame.head(old_rows).with_row_index("row"), frame.slice(old_rows)
    # Mostly one key, the period, rules out nearly every row, and spares the join its work.
    for name in sorted(frame.columns, key=lambda name: new[name].n_unique()):
        old = old.filter(pl.col(name).is_in(new[name].unique().implode(), nulls_equal=True))
    matched = old.join(new, on=frame.columns, how="semi", nulls_equal=True)
    return np.sort(matched["row"].to_numpy().astype(np.int64))


def _identities(column: Column, is_time: bool) -> pl.Series:
    """Equal for cells that a job takes for the same, such as 20 and 20.0, or two forms of a day."""
    if isinstance(column, NumberColumn):
        return pl.Series(column.values, nan_to_null=True)
    labels = canonical_labels(column.texts)
    if is_time:
        try:
            positions = pl.Series(read_periods(column.texts)[1], nan_to_null=True)
        except InvalidInput:
            pass  # Dates that can be read in two ways are compared as they are written.
        else:
            labels = positions.cast(pl.String).fill_null(labels)
    return pl.Series(labels.rank("dense").to_numpy().take(column.codes))
