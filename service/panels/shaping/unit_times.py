"""Columns that give each unit one time: `first_treated` and `index_time`."""

from dataclasses import replace

import numpy as np

from service.panels.records import Records
from service.panels.shaping.cells import extremes
from service.panels.shaping.coarsening import period_starts
from service.panels.shaping.named_columns import LongForm
from service.schemas.base import Floats, Mask, Notice, Period
from service.schemas.problems import InvalidInput
from service.tables.numbers import is_missing
from service.tables.periods import TimeScale
from service.tables.table import Indices, TextColumn
from service.wording import name_some, quoted

_NEVER = r"(?i)^(never|inf|infinity|9999)$"
_ZERO = r"^0([.,]0+)?$"
_UNREAD = -np.inf


def settle_zeros(form: LongForm, scale: TimeScale, times: Floats) -> tuple[LongForm, Mask | None]:
    """Rewrite a `first_treated` of 0 as never, unless it is a start. Also gives the rows in doubt.

    The whole file decides, so that `exclude`, `start` and `end` cannot change what 0 means.
    """
    column = form.first_treated
    if column is None or not (is_zero := column.texts.str.contains(_ZERO)).any():
        return form, None
    doubtful = None
    if scale.kind == "number" and (times <= 0).any() and (times >= 0).any():
        starts = read_starts(column, scale, coarse=False)[column.codes]
        starts = extremes(starts, form.unit.codes, len(form.unit.texts))[0]
        has_another_mark = _marks_never(starts[starts != 0], times)
        has_earlier_periods = (times < 0).any()
        if has_another_mark and has_earlier_periods and (times == 0).any():
            return form, None
        if has_another_mark or has_earlier_periods:
            doubtful = is_zero.to_numpy()[column.codes]
    never = replace(column, texts=column.texts.set(is_zero, "never"))
    return replace(form, first_treated=never), doubtful


def _marks_never(starts: Floats, times: Floats) -> bool:
    """Whether some unit's start means never, which a start soon after the data need not."""
    first, last = np.nanmin(times), np.nanmax(times)
    is_mark = np.isnan(starts) | (starts > last + (last - first))
    return bool(is_mark.any() or (starts.size and (starts > last).all()))


def doubt_about_zeros(records: Records, rows: Mask) -> list[Notice]:
    """Warn that the units of these rows were taken as never treated."""
    units = [records.units[unit] for unit in np.unique(records.unit_codes[rows])]
    message = (
        f"A first treated period of 0 was taken to mean never, for {name_some(units)}, but 0 is "
        "also a time within the data. If they are never treated, write `never` in its place. If "
        "they start at 0, give the starts as panel.treated, or exclude them if 0 comes first."
    )
    return [Notice(code="zero_start", message=message)] if units else []


def read_starts(column: TextColumn, scale: TimeScale, coarse: bool) -> Floats:
    """Each text's time; infinity for never, NaN for an empty cell, and -infinity if unread."""
    never = column.texts.str.contains(_NEVER).to_numpy()
    coarse = coarse or scale.kind in ("week", "month", "quarter")  # Such a period holds its days.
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
        flag = " A column of 0 and 1 belongs in panel.treatment." if role == "first_treated" else ""
        raise InvalidInput(f"The {title} varies within {names}. Give each unit one.{flag}", pointer)
    return earliest
