"""Which of a table's rows a request uses, and in what order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.panels.records import Codes, spans_on, unknown_unit
from service.panels.shaping.named_columns import LongForm
from service.panels.shaping.time_parts import WHOLE_YEAR
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.warnings import Severity
from service.tables.columns import compact, text_at
from service.tables.labels import canonical_label
from service.tables.numbers import is_missing
from service.tables.periods import TimeScale
from service.tables.table import Indices, TextColumn
from service.wording import counted, listing, name_some, quoted


@dataclass(frozen=True)
class Selection:
    """The file's rows that the records hold, in their order."""

    rows: Indices | None = None
    """None for every row as it stands, which saves a copy of each column."""

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        selected = values.view() if self.rows is None else values[self.rows]
        selected.flags.writeable = False
        return selected

    def recode(self, column: TextColumn, places: Indices) -> tuple[Indices, Codes]:
        """The `places` of a column's texts that selected rows have, and each row's among them."""
        codes = places.astype(np.int32)[self.of(column.codes)]
        count = int(places.max()) + 1
        return (np.arange(count), codes) if self.rows is None else compact(codes, count)

    def texts_in_use(self, column: TextColumn) -> Mask:
        used = np.zeros(len(column.texts), dtype=bool)
        used[self.of(column.codes)] = True
        return used

    def sources(self, places: Indices) -> Indices:
        return places if self.rows is None else self.rows[places]

    def rows_with(self, column: TextColumn, texts: Mask) -> Indices:
        return self.sources(np.flatnonzero(texts[self.of(column.codes)]))

    def narrowed(self, places: Indices) -> "Selection":
        return Selection(self.sources(places))

    def having(self, column: TextColumn, kept_texts: Mask) -> "Selection":
        """Only the rows whose cell in this column is one of the kept texts."""
        if kept_texts.all():
            return self
        places = np.flatnonzero(kept_texts[self.of(column.codes)]).astype(np.int32)
        if not places.size:
            raise InvalidInput(
                "No row is left after panel.exclude, donors, start and end.", "/panel"
            )
        return self.narrowed(places)


def select(
    form: LongForm,
    spec: PanelSpec,
    labels: list[str],
    unit_places: Codes,
    scale: TimeScale,
    times: Floats,
    warnings: list[Notice],
) -> Selection:
    """Apply `exclude`, `start` and `end`, leave out rows without keys, and refuse bad periods."""
    selection = Selection().having(
        form.unit, ~np.isin(unit_places, _listed("exclude", spec, labels))
    )
    selection = selection.having(form.time, _within_window(spec, scale, times))
    if form.scale is not None and WHOLE_YEAR in form.time.texts:
        message = "Rows for a whole year, such as annual averages, were left out."
        warnings.append(Notice(code="ignored_rows", message=message))
        selection = selection.having(form.time, (form.time.texts != WHOLE_YEAR).to_numpy())

    selection = _with_keys(selection, form, unit_places, warnings)
    if np.isnan(times).any() and (rows := selection.rows_with(form.time, np.isnan(times))).size:
        rows = np.unique(rows % form.table.rows)
        cells = (f"{quoted(text_at(form.time, row))} in row {form.row_number(row)}" for row in rows)
        mend = (
            "Use numbers or dates such as 2021-03-31, 2021-03, 2021-Q1 or 2021-W13, or set "
            "panel.time_format to their pattern. Remove a row that is no data."
            if form.scale is None
            else "Correct them, or avoid them with panel.where. Weeks must be ISO or MMWR weeks."
        )
        raise InvalidInput(
            f"These cells of {name_some(spec.time_columns)} are no periods, or not of the same "
            f"form as the others: {listing(cells, len(rows))}. {mend}",
            "/panel/time",
        )
    return selection


def _with_keys(
    selection: Selection, form: LongForm, unit_places: Codes, warnings: list[Notice]
) -> Selection:
    """Leave out the rows that have no unit or no period, unless they hold most of the data."""
    for role, key, column, is_blank in (
        ("unit", "unit", form.unit, unit_places < 0),
        ("time", "period", form.time, is_missing(form.time.texts)),
    ):
        if not is_blank.any() or not (rows := selection.rows_with(column, is_blank)).size:
            continue
        lost = np.count_nonzero(~np.isnan(form.outcome.values[rows]))
        total = int(np.count_nonzero(~np.isnan(selection.of(form.outcome.values))))
        rows = np.unique(rows % form.table.rows)
        where = listing((f"row {form.row_number(row)}" for row in rows), len(rows))
        if 3 * lost > 2 * total or is_blank.all():
            raise InvalidInput(
                f"The {key} is empty in {where}. Filling it from above makes no complete grid. "
                f"Give the {key} in every row, or choose the rows that have one with panel.where.",
                f"/panel/{role}",
            )
        message = (
            f"Left out the rows without a {key}, which hold {lost:,} of {counted(total, 'value')} "
            f"of the outcome: {where}. If they belong to the panel, give each its {key}."
        )
        severity: Severity = "caution" if lost else "note"
        warnings.append(Notice(code="rows_skipped", message=message, severity=severity))
        selection = selection.having(column, ~is_blank)
    return selection


def only_donors_and_treated(
    selection: Selection,
    form: LongForm,
    spec: PanelSpec,
    labels: list[str],
    unit_places: Codes,
    marked: Mask | None,
) -> Selection:
    """Apply `donors`. `marked` are the selected rows in which a column shows a treatment."""
    treated = {canonical_label(label) for label in spec.treated or {}}
    places = {label: place for place, label in enumerate(labels)}
    for label in spec.treated or {}:
        if (name := canonical_label(label)) not in places:
            raise unknown_unit(name, labels, pointer_to("panel", "treated", label))
    kept = np.zeros(len(labels) + 1, dtype=bool)
    kept[[*_listed("donors", spec, labels), *(places[name] for name in treated)]] = True
    if marked is not None:
        kept[unit_places[selection.of(form.unit.codes)[marked]]] = True
    return selection.having(form.unit, kept[unit_places])


def _listed(field: str, spec: PanelSpec, labels: list[str]) -> list[int]:
    """The places of the units in `exclude` or `donors`."""
    names = [canonical_label(label) for label in getattr(spec, field)]
    if not names:
        return []
    places = {label: place for place, label in enumerate(labels)}
    treated = {canonical_label(label) for label in spec.treated or {}}
    for index, name in enumerate(names):
        pointer = pointer_to("panel", field, index)
        if name not in places:
            raise unknown_unit(name, labels, pointer)
        if name in treated:
            raise InvalidInput(
                f"{quoted(name)} is in both panel.treated and panel.{field}. Remove it from one.",
                pointer,
            )
    return [places[name] for name in names]


def _within_window(spec: PanelSpec, scale: TimeScale, times: Floats) -> Mask:
    """Unread times count as within, so that they are refused and not dropped."""
    outside = np.zeros(len(times), dtype=bool)
    if (spec.start is None and spec.end is None) or np.isnan(times).all():
        return ~outside
    first, last = scale.labels(np.array([np.nanmin(times), np.nanmax(times)]))
    for field, value in (("start", spec.start), ("end", spec.end)):
        if value is None:
            continue
        pointer = pointer_to("panel", field)
        start, end = spans_on(scale, [value], [pointer], example=first)
        outside |= times < start if field == "start" else (times > start) & (times >= end)
        if outside.all():
            raise InvalidInput(
                f"No period is left after panel.{field} {quoted(value)}: the data runs from "
                f"{first} to {last}. Put panel.start before panel.end, and within the data.",
                pointer,
            )
    return ~outside


def sorting_order(unit_codes: Codes, period_codes: Codes, periods: int) -> Indices | None:
    """The order by unit and period; None if the rows have it and repeat no unit-period."""
    rising = unit_codes[1:] == unit_codes[:-1]
    rising &= period_codes[1:] > period_codes[:-1]
    rising |= unit_codes[1:] > unit_codes[:-1]
    if rising.all():
        return None
    cells = (int(unit_codes.max()) + 1) * periods
    keys: Indices = unit_codes.astype(np.int32 if cells < 2**31 else np.int64)
    keys *= periods
    keys += period_codes
    if cells > 2 * len(keys):
        return np.argsort(keys, kind="stable")
    # Most cells have a row, so putting each row in its cell sorts them in linear time.
    row_in_cell = np.full(cells, -1, dtype=np.int32)
    row_in_cell[keys] = np.arange(len(keys), dtype=np.int32)
    order = row_in_cell if row_in_cell.min() >= 0 else row_in_cell[row_in_cell >= 0]
    return order if len(order) == len(keys) else np.argsort(keys, kind="stable")
