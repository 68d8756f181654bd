"""Gives a table's columns their roles, and shapes its rows as the request says."""

from dataclasses import replace

import numpy as np

from service.panels.records import LARGEST, Categories, Records
from service.panels.shaping.anticipation import anticipating_units
from service.panels.shaping.cell_warnings import cell_warnings
from service.panels.shaping.cells import Cells
from service.panels.shaping.coarsening import (
    base_periods,
    coarse_scale,
    in_whole_periods,
    period_starts,
    short_ranges,
)
from service.panels.shaping.combining import absent_parts, combined
from service.panels.shaping.copies import repeated_rows
from service.panels.shaping.layouts import long_form
from service.panels.shaping.named_columns import LongForm, Measure
from service.panels.shaping.repeats import mixed_rows, refuse_repeats
from service.panels.shaping.running_totals import as_changes, running_total_warning
from service.panels.shaping.selection import (
    Selection,
    only_donors_and_treated,
    select,
    sorting_order,
)
from service.panels.shaping.transforms import divided, transformed
from service.panels.shaping.unit_times import (
    doubt_about_zeros,
    index_times,
    read_starts,
    settle_zeros,
    unit_starts,
)
from service.panels.shaping.unit_traits import unit_traits
from service.panels.shaping.zeros import stopped_units, with_zero_rows
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.settings import Settings
from service.tables.columns import compact
from service.tables.labels import ColumnNames, rank_labels
from service.tables.numbers import parse_flags
from service.tables.order import refuse_doubtful_order, refuse_weeks_of_another_year
from service.tables.periods import TimeScale, are_excel_serials, read_periods
from service.tables.table import Indices, Table, TextColumn
from service.wording import counted, listing, quoted


def assign_roles(table: Table, spec: PanelSpec, settings: Settings) -> Records:
    """Choose rows, combine them, divide, add zeros and take the logarithm, in that order."""
    warnings = [Notice(code="rows_skipped", message=doubt) for doubt in table.doubts]
    form = long_form(table, spec, settings, warnings)
    if spec.aggregate == "count":
        spec = spec.model_copy(update={"aggregate": "sum", "missing": spec.missing or "zero"})
    scale, times = _read_time(form, spec, warnings)
    refuse_weeks_of_another_year(scale, form.time, times)
    form, doubtful = settle_zeros(form, scale, times)
    usable = np.ones(len(times), dtype=bool)
    if spec.running_total:
        changes, usable = as_changes(form, times, spec)
        form = replace(form, outcome=replace(form.outcome, values=changes))
    records, selection = _chosen_rows(form, spec, scale, times, usable, settings, warnings)
    if doubtful is not None:
        records = records.warned(doubt_about_zeros(records, selection.of(doubtful)))
    records = _checked(records, form, selection, spec)
    parts, codes = records.positions, records.period_codes
    if spec.every:
        parts, places = np.unique(base_periods(times), return_inverse=True)
        used, codes = selection.recode(form.time, places)
        parts = parts[used]
    if spec.running_total is None and spec.transform != "logged":
        records = records.warned(running_total_warning(records, codes, parts, scale))
    if spec.missing == "zero":
        records = records.warned(stopped_units(records, codes, parts, scale, spec.treated or ()))
        records = replace(records, outcome=np.nan_to_num(records.outcome))
    if spec.aggregate:
        records = _aggregated(records, form, selection, spec, scale, parts, codes)
    records = divided(records, spec)
    if spec.missing == "zero":
        records = with_zero_rows(records)
    if spec.anticipation:
        records = replace(records, anticipating=anticipating_units(records, form, spec, times))
    return _read_only(transformed(records, spec))


def _read_time(form: LongForm, spec: PanelSpec, warnings: list[Notice]) -> tuple[TimeScale, Floats]:
    texts, decimal = form.time.texts, form.time.decimal or "."
    if form.scale is not None:
        return form.scale, form.scale.spans(texts)[0]
    scale, times = read_periods(texts, decimal, spec.time_format)
    wanted = [spec.start or "", spec.end or "", *(spec.treated or {}).values()]
    if scale.kind == "number" and not spec.time_format and are_excel_serials(times, wanted):
        message = (
            "The periods are numbers and the request speaks of dates, so they were read as Excel's "
            "dates, which count days from 1900. Set panel.time_format to `excel` to say so."
        )
        warnings.append(Notice(code="excel_dates", message=message))
        return read_periods(texts, decimal, "excel")
    refuse_doubtful_order(scale, form.time, times, form.unit)
    if spec.every and scale.in_utc:
        # An evening's receipt belongs to the day on its own clock.
        scale = replace(scale, in_utc=False)
        times = scale.spans(texts, decimal)[0]
    return scale, times


def _chosen_rows(
    form: LongForm,
    spec: PanelSpec,
    scale: TimeScale,
    times: Floats,
    usable: Mask,
    settings: Settings,
    warnings: list[Notice],
) -> tuple[Records, Selection]:
    """The rows that the request uses. They are sorted, unless they have yet to be combined."""
    labels, unit_places = rank_labels(form.unit.texts)
    selection = select(form, spec, labels, unit_places, scale, times, warnings)
    selection = selection.having(form.time, usable)
    if scale.kind == "date":
        warnings += short_ranges(form.time.texts.filter(selection.texts_in_use(form.time)), scale)
    if spec.every:
        used = selection.texts_in_use(form.time)
        whole = in_whole_periods(times, used, scale, spec.every, warnings)
        selection, scale = selection.having(form.time, whole), coarse_scale(scale, spec.every)
        times = period_starts(times, scale)
    if spec.donors is not None:
        marked = _treated_rows(form, selection, spec, scale, times)
        selection = only_donors_and_treated(selection, form, spec, labels, unit_places, marked)

    positions, period_places = np.unique(times, return_inverse=True)
    used_units, unit_codes = selection.recode(form.unit, unit_places)
    used_periods, period_codes = selection.recode(form.time, period_places)
    order = None if spec.aggregate else sorting_order(unit_codes, period_codes, len(used_periods))
    if order is not None:
        unit_codes, period_codes = unit_codes[order], period_codes[order]
        selection = selection.narrowed(order)

    column_names = ColumnNames(list(dict.fromkeys([*form.table.columns, *form.covariates])))
    records = Records(
        units=tuple(labels[place] for place in used_units.tolist()),
        periods=scale.labels(positions[used_periods]),
        positions=positions[used_periods],
        unit_codes=unit_codes,
        period_codes=period_codes,
        outcome=selection.of(form.outcome.values),
        outcome_name=form.outcome_name,
        column_names=column_names,
        covariates={name: selection.of(item.values) for name, item in form.covariates.items()},
        treatment=_categories(form.treatment, selection) if form.treatment else None,
        index_time=None,
        per=selection.of(form.per.values) if form.per else None,
        spend=selection.of(form.spend.values) if form.spend else None,
        warnings=tuple(warnings),
        scale=scale,
        settings=settings,
    )
    if order is not None:
        refuse_repeats(records, form, selection, spec)
    return records, selection


def _treated_rows(
    form: LongForm, selection: Selection, spec: PanelSpec, scale: TimeScale, times: Floats
) -> Mask | None:
    """The selected rows in which a column shows that the unit is no donor."""
    if form.first_treated is not None:
        last = times[selection.texts_in_use(form.time)].max()
        starts = read_starts(form.first_treated, scale, bool(spec.every))
        marked: Mask = (starts <= last)[selection.of(form.first_treated.codes)]
        return marked
    if form.treatment is None:
        return None
    treatment = _categories(form.treatment, selection)
    flags = np.append(parse_flags(treatment.labels), np.nan)
    if np.isinf(flags).any():
        raise InvalidInput(
            "panel.donors needs a treatment of 0 and 1, to tell which units are treated. With "
            "several treatments, leave units out with panel.exclude.",
            "/panel/donors",
        )
    return np.isin(treatment.codes, np.flatnonzero(flags == 1))


def _checked(records: Records, form: LongForm, selection: Selection, spec: PanelSpec) -> Records:
    """Refuse cells that do not fit their role, and read what belongs to units."""
    measures = [(form.outcome, records.outcome)]
    measures += [(form.covariates[name], values) for name, values in records.covariates.items()]
    others = (form.per, form.spend, form.weights)
    measures += [(measure, selection.of(measure.values)) for measure in others if measure]
    for measure, values in measures:
        _refuse_non_numbers(records, form, measure, values, selection)
    records = records.warned(cell_warnings(records))
    records = replace(records, traits=unit_traits(records, form, selection))
    coarse = bool(spec.every)
    if column := form.index_time:
        times = index_times(records, column, selection.of(column.codes), coarse)
        records = replace(records, index_time=times)
    if column := form.first_treated:
        starts = unit_starts(records, column, selection.of(column.codes), coarse)
        records = replace(records, first_treated=starts)
    return records


def _aggregated(
    records: Records,
    form: LongForm,
    selection: Selection,
    spec: PanelSpec,
    scale: TimeScale,
    parts: Floats,
    codes: Indices,
) -> Records:
    cells = Cells(records.unit_codes, records.period_codes)
    records = records.warned(mixed_rows(cells, form, selection))
    if spec.aggregate == "sum":
        records = records.warned(repeated_rows(records, form, selection))
    absent = absent_parts(records, cells, scale, parts, codes, spec) if spec.every else 0
    return combined(records, cells, absent, spec)


def _refuse_non_numbers(
    records: Records, form: LongForm, measure: Measure, values: Floats, selection: Selection
) -> None:
    rows = np.flatnonzero((values > LARGEST) | (values < -LARGEST))
    if not rows.size:
        return
    if measure is not form.outcome:
        # A wide table's covariate is one cell, however many periods it serves.
        firsts = np.unique(selection.sources(rows) % form.table.rows, return_index=True)[1]
        rows = rows[np.sort(firsts)]
    cells = (
        f"{quoted(measure.text_at(int(source)))} for {records.describe_rows(np.array([row]))}"
        for row, source in zip(rows, selection.sources(rows), strict=True)
    )
    mend = "Correct or empty them, or upload the file with the option `decimal` or `missing_values`"
    if "covariates" in measure.pointer:
        mend += ". Give a category as one 0/1 column for each of its values"
    raise InvalidInput(
        f"{measure.title} has {counted(len(rows), 'cell')} with no finite number (below "
        f"{LARGEST:.0e} in size): {listing(cells, len(rows))}. {mend}.",
        measure.pointer,
    )


def _categories(column: TextColumn, selection: Selection) -> Categories:
    used, codes = compact(selection.of(column.codes), len(column.texts))
    labels, places = rank_labels(column.texts.gather(used))
    return Categories(tuple(labels), places[codes])


def _read_only(records: Records) -> Records:
    treatment = records.treatment.codes if records.treatment else None
    for value in (*vars(records).values(), *records.covariates.values(), treatment):
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    return records
