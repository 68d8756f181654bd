"""Finds the units whose start lies after the last period, and whose anticipation does not."""

import numpy as np

from service.panels.records import Records
from service.panels.shaping.coarsening import period_starts
from service.panels.shaping.named_columns import LongForm
from service.panels.shaping.unit_times import read_starts
from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.problems import pointer_to
from service.tables.labels import canonical_label, rank_labels
from service.tables.numbers import parse_flags


def anticipating_units(
    records: Records, form: LongForm, spec: PanelSpec, times: Floats
) -> frozenset[str]:
    """Judge by the whole file, whose `times` may go on after `panel.end`."""
    starts = _starts(records, form, spec, times)
    last = records.positions[-1]
    times = period_starts(times, records.scale) if spec.every else times
    known = np.union1d(records.positions, times[times > last])

    def periods_until(start: float) -> float:
        if start <= known[-1] or len(known) < 2:
            return float(np.searchsorted(known, start) - len(records.positions) + 1)
        # Beyond the file, periods are taken to go on at their usual distance.
        distances = np.diff(records.scale.steps(np.append(known, start)))
        beyond = max(1, np.round(distances[-1] / np.median(distances[:-1])))
        return float(len(known) - len(records.positions) + beyond)

    late = {start for start in starts.values() if start > last}
    soon = {start for start in late if periods_until(start) <= spec.anticipation}
    return frozenset(unit for unit, start in starts.items() if start in soon)


def _starts(records: Records, form: LongForm, spec: PanelSpec, times: Floats) -> dict[str, float]:
    """When each unit that is ever treated starts, on the line of `positions`."""
    labels, places = rank_labels(form.unit.texts)
    starts = np.full(len(labels) + 1, np.inf)  # The last place takes rows without a unit.
    if column := form.first_treated:
        cells = read_starts(column, records.scale, coarse=False)[column.codes]
        np.fmin.at(starts, places[form.unit.codes], cells)
    elif column := form.treatment:
        flags, codes = rank_labels(column.texts)
        is_on = np.isin(codes, np.flatnonzero(parse_flags(tuple(flags)) == 1))[column.codes]
        np.fmin.at(starts, places[form.unit.codes[is_on]], times[form.time.codes[is_on]])
    found = dict(zip(labels, starts[:-1].tolist(), strict=True))
    for label, start in (spec.treated or {}).items():
        pointer = pointer_to("panel", "treated", label)
        found[canonical_label(label)] = records.position_of(start, pointer)
    found = {unit: start for unit, start in found.items() if np.isfinite(start)}
    starts = np.array(list(found.values()))
    starts = period_starts(starts, records.scale) if spec.every else starts
    return dict(zip(found, starts.tolist(), strict=True))
