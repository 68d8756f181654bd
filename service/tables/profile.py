"""What a table's columns hold, before they have roles."""

import numpy as np
import polars as pl

from service.schemas.base import Floats, Mask
from service.schemas.problems import InvalidInput
from service.schemas.uploads import ColumnProfile
from service.tables.columns import distinct_numbers, starts_with_numbers
from service.tables.labels import canonical_label
from service.tables.numbers import is_missing, parse_flags
from service.tables.periods import read_periods
from service.tables.table import NumberColumn, Table, TextColumn
from service.wording import SHOWN

_LONGEST_EXAMPLE = 80


def profile_table(table: Table) -> list[ColumnProfile]:
    return [
        _profile_numbers(name, column)
        if isinstance(column, NumberColumn)
        else _profile_text(name, column)
        for name, column in table.cells.items()
    ]


def _profile_numbers(name: str, column: NumberColumn) -> ColumnProfile:
    # Hashed, since NumPy's sort takes ten times as long on AMD's processors with AVX-512.
    distinct = pl.Series(column.values).unique(maintain_order=True).drop_nans()
    profile = ColumnProfile(
        name=name,
        kind="empty",
        missing=int(np.count_nonzero(np.isnan(column.values))),
        distinct=len(distinct),
        examples=[canonical_label(value) for value in distinct.head(SHOWN)],
    )
    return _with_range(profile, distinct.to_numpy()) if len(distinct) else profile


def _profile_text(name: str, column: TextColumn) -> ColumnProfile:
    numbers = distinct_numbers(column) if starts_with_numbers(column) else np.array([np.inf])
    numeric = not np.isinf(numbers).any() and not column.label_values
    gaps = np.isnan(numbers) if numeric else is_missing(column.texts)
    texts = column.texts.filter(~gaps) if gaps.any() else column.texts
    profile = _counted(name, column, gaps)
    if texts.is_empty():
        return profile
    if not numeric:
        profile = _with_periods(profile, texts)
        if profile.kind == "text" and gaps.any():
            # Among words, `none` is one more, such as the action of doing nothing.
            is_none = (column.texts.str.to_lowercase() == "none").to_numpy()
            return _counted(name, column, gaps & ~is_none)
        return profile
    if any(text.isalpha() for text in texts.head(SHOWN)) and np.isfinite(parse_flags(texts)).all():
        return profile.model_copy(update={"kind": "boolean"})
    is_code = column.decimal is None or texts.str.contains("^0[0-9]+$").any()
    return profile if is_code else _with_range(profile, numbers[~gaps])


def _counted(name: str, column: TextColumn, gaps: Mask) -> ColumnProfile:
    first_seen = dict.fromkeys(column.codes[:1000].tolist())
    examples = [code for code in first_seen if not gaps[code]][:SHOWN]
    return ColumnProfile(
        name=name,
        kind="empty" if gaps.all() else "text",
        missing=int(np.count_nonzero(gaps[column.codes])) if gaps.any() else 0,
        distinct=int(np.count_nonzero(~gaps)),
        examples=[column.texts[code][:_LONGEST_EXAMPLE] for code in examples],
    )


def _with_range(profile: ColumnProfile, values: Floats) -> ColumnProfile:
    ends = [float(values.min()), float(values.max())]
    whole = max(map(abs, ends)) < 2**53 and all(
        (np.rint(part) == part).all() for part in (values[:SHOWN], values)
    )
    low, high = (int(end) if whole else end if np.isfinite(end) else None for end in ends)
    kind = "integer" if whole else "number"
    return profile.model_copy(update={"kind": kind, "minimum": low, "maximum": high})


def _with_periods(profile: ColumnProfile, texts: pl.Series) -> ColumnProfile:
    if not texts.str.contains("[0-9]{2}").all():
        return profile
    try:
        scale, positions = read_periods(texts)
    except InvalidInput:
        # Dates that can be read in two ways have no range yet.
        return profile.model_copy(update={"kind": "time"})
    if (scale.kind == "number" and not scale.range_length) or np.isnan(positions).any():
        return profile
    first, last = scale.labels(np.array([positions.min(), positions.max()]))
    return profile.model_copy(update={"kind": "time", "minimum": first, "maximum": last})
