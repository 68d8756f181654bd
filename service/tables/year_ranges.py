"""Fiscal and school years such as 2008-09, and longer ranges such as 2010-2014."""

import numpy as np
import polars as pl

from service.schemas.base import Floats

_RANGE = r"^(?i:[fsa]y ?)?([0-9]{4}|[0-9]{2}) ?[-/_\u2013] ?(?:[0-9]{2})?([0-9]{2})$"
_SHORT = r"^([0-9]{4})[-/\u2013]([0-9])$"
_LONGEST = 10


def _starts_and_lengths(texts: pl.Series) -> tuple[Floats, Floats]:
    first, last = (texts.str.extract(_RANGE, group).cast(pl.Float64).to_numpy() for group in (1, 2))
    first = first + np.select([first < 50, first < 100], [2000, 1900])
    return first, (last - first) % 100


def range_length(texts: pl.Series, more_than: int) -> int:
    """The length that most of the texts have as ranges of years; 0 if they are no ranges.

    2001-02 may be a month. It is a range if its neighbour is 2002-03, and not 2001-03.
    """
    starts, lengths = _starts_and_lengths(texts)
    distinct = np.unique(np.column_stack([starts, lengths])[~np.isnan(starts)], axis=0)
    if len(distinct) < 2:
        return 0
    lengths, counts = np.unique(distinct[:, 1], return_counts=True)
    prevails = counts.max() > max(2 * len(distinct) / 3, more_than)
    length = int(lengths[np.argmax(counts)])
    return length if prevails and length <= _LONGEST else 0


def first_years(texts: pl.Series, length: int) -> Floats:
    """Where each range of that length starts; NaN for any other text."""
    starts, lengths = _starts_and_lengths(texts)
    # Among such ranges, 2007-8 is 2007-08.
    years, digits = (texts.str.extract(_SHORT, part).cast(pl.Float64).to_numpy() for part in (1, 2))
    starts, lengths = np.fmin(starts, years), np.fmin(lengths, (digits - years) % 10)
    return np.where(lengths == length, starts, np.nan)


def range_labels(starts: Floats, length: int) -> tuple[str, ...]:
    years = starts.astype(int).tolist()
    if length == 1:
        return tuple(f"{year}-{(year + 1) % 100:02}" for year in years)
    return tuple(f"{year}-{year + length}" for year in years)
