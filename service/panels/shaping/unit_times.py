"""Columns that give each unit one time: `first_treated` and `index_time`."""

import numpy as np

from service.panels.records import Records
from service.panels.shaping.cells import extremes
from service.panels.shaping.coarsening import period_starts
from service.schemas.base import Floats, Period
from service.schemas.problems import InvalidInput
from service.tables.numbers import is_missing
from service.tables.periods import TimeScale
from service.tables.table import Indices, TextColumn
from service.wording import name_some, quoted

_NEVER = r"(?i)^(0([.,]0+)?|never|inf|infinity|9999)$"
_UNREAD = -np.inf


def read_starts(column: TextColumn, scale: TimeScale, coarse: bool) -> Floats:
    """Each text's time; infinity for never, NaN for an empty cell, and -infinity if unread."""
    never = column.texts.str.contains(_NEVER).to_numpy()
    return np.where(never, np.inf, _read(column, scale, coarse))


def unit_starts(
    records: Records, column: TextColumn, codes: Indices, coarse: bool
) -> dict[int, Period]:
    """The start of each unit that is treated within the data, as the file writes it."""
    times = read_starts(column, records.scale, coarse)
    starts = _one_for_each_unit(records, column, codes, times, "first_treated")
    rows = np.flatnonzero((starts <= records.positions[-1])[records.unit_codes])
    rows = rows[~np.isnan(times)[codes[rows]]]
    chosen = np.full(len(records.units), -1)
    chosen[records.unit_codes[rows]] = codes[rows]
    texts = column.texts
    if records.scale.kind == "number" and column.decimal == ",":
        texts = texts.str.replace(",", ".", literal=True)
    units = np.flatnonzero(chosen >= 0)
    return dict(zip(units.tolist(), texts.gather(chosen[units]), strict=True))


def index_times(records: Records, column: TextColumn, codes: Indices, coarse: bool) -> Floats:
    times = _read(column, records.scale, coarse)
    return _one_for_each_unit(records, column, codes, times, "index_time")


def _read(column: TextColumn, scale: TimeScale, coarse: bool) -> Floats:
    times = scale.spans(column.texts, column.decimal or ".")[0]
    times = period_starts(times, scale) if coarse else times
    return np.where(np.isnan(times) & ~is_missing(column.texts), _UNREAD, times)


def _one_for_each_unit(
    records: Records, column: TextColumn, codes: Indices, times: Floats, role: str
) -> Floats:
    pointer = f"/panel/{role}"
    title = "index time" if role == "index_time" else "first treated period"
    if (unread := np.flatnonzero((times == _UNREAD)[codes])).size:
        raise InvalidInput(
            f"The {title} {quoted(column.texts[int(codes[unread[0]])])} is not a time like "
            f"{quoted(records.periods[0])}. Correct or empty it for "
            f"{records.describe_rows(unread)}.",
            pointer,
        )
    earliest, latest = extremes(times[codes], records.unit_codes, len(records.units))
    if (varying := np.flatnonzero(earliest < latest)).size:
        names = name_some([records.units[unit] for unit in varying])
        flag = " A column of 0 and 1 belongs in panel.treatment." * (role == "first_treated")
        raise InvalidInput(f"The {title} varies within {names}. Give each unit one.{flag}", pointer)
    return earliest
