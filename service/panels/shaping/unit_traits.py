"""Columns that give each unit one value: `cluster`, `weights` and `group`."""

import numpy as np

from service.panels.records import Records, UnitValues
from service.panels.shaping.cells import extremes
from service.panels.shaping.named_columns import LongForm
from service.panels.shaping.selection import Selection
from service.schemas.base import Floats
from service.tables.labels import rank_labels
from service.tables.numbers import is_missing


def unit_traits(records: Records, form: LongForm, selection: Selection) -> dict[str, UnitValues]:
    """By role. A value need stand in only one of a unit's rows."""

    def by_unit(values: Floats, labels: list[str]) -> UnitValues:
        least, greatest = extremes(values, records.unit_codes, len(records.units))
        return UnitValues(least, least < greatest, labels)

    found = {}
    for role, column in form.labels.items():
        labels, places = rank_labels(column.texts)
        codes = np.where(is_missing(column.texts), np.nan, places)
        found[role] = by_unit(codes[selection.of(column.codes)], labels)
    if form.weights:
        found["weights"] = by_unit(selection.of(form.weights.values), [])
    return found
