"""Checks the clusters, weights, groups and spend of a design against who is treated."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from service.panels.grid.assignment import State
from service.panels.grid.first_treated import listed_units
from service.panels.grid.panel import Panel
from service.panels.grid.traits import Traits
from service.panels.records import Records
from service.schemas.base import Floats, Ints, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.labels import tidy_text
from service.wording import counted, name_some, quoted

_EMPTY = "(a text such as NA or none counts as empty)"


def traits_of(records: Records, spec: PanelSpec, is_treated: Mask) -> Traits:
    traits = Traits.plain(len(records.units))
    if spec.cluster is not None:
        traits = replace(traits, clusters=_clusters(records, is_treated))
    if spec.weights is not None:
        traits = replace(traits, weights=_weights(records))
    if spec.group is not None:
        traits = replace(traits, groups=_groups(records, spec, is_treated))
    return traits


def _refuse(records: Records, units: Mask, role: str, template: str) -> None:
    if units.any():
        names = name_some([records.units[unit] for unit in np.flatnonzero(units)])
        raise InvalidInput(template.format(names), f"/panel/{role}")


def _clusters(records: Records, is_treated: Mask) -> Ints:
    """A donor in no cluster, as outside the pairs of an experiment, is one of its own."""
    codes, varies, labels = records.traits["cluster"]
    _refuse(records, varies, "cluster", "The cluster changes within {}. Give each unit one.")
    lack = f"These treated units have no cluster: {{}}. Fill it in {_EMPTY}."
    _refuse(records, np.isnan(codes) & is_treated, "cluster", lack)
    return np.where(np.isnan(codes), len(labels) + np.arange(len(codes)), codes).astype(np.int64)


def _weights(records: Records) -> Floats:
    """Scaled so that the largest is 1, which keeps their powers finite."""
    weights, varies, _ = records.traits["weights"]
    for units, template in (
        (weights < 0, "The weight is negative for {}. Correct it, or exclude the unit."),
        (varies, "The weight changes within {}. Give each unit one, from before the treatment."),
        (np.isnan(weights), "There is no weight for {}. Fill it in, or exclude the unit."),
        (weights == 0, "The weight is zero for {}. Put such a unit in panel.exclude."),
    ):
        _refuse(records, units, "weights", template)
    return np.asarray(weights / weights.max())


def _groups(records: Records, spec: PanelSpec, is_treated: Mask) -> NDArray[np.object_]:
    names = np.full(len(records.units), "", dtype=object)
    if isinstance(spec.group, dict):
        units, given, _ = listed_units(records, spec.group, "group")
        names[units], mend = [tidy_text(name) for name in given], "Add them to panel.group"
    else:
        codes, varies, labels = records.traits["group"]
        changes = "The group changes within {}. Give each treated unit one."
        _refuse(records, varies & is_treated, "group", changes)
        names[:] = np.array([*labels, ""], dtype=object)[np.nan_to_num(codes, nan=-1).astype(int)]
        mend = f"Fill it in {_EMPTY}"
    lack = f"These treated units have no group: {{}}. {mend}, or exclude them."
    _refuse(records, (names == "") & is_treated, "group", lack)
    names[~is_treated] = None
    return names


def denominators(records: Records, is_treated: Mask) -> Floats | None:
    """(N, T). An outcome that `panel.missing` supplies gets a denominator from the cells nearby."""
    if records.per is None:
        return None
    per, times = records.grid(records.per, np.nan).copy(), records.positions
    known = np.isfinite(per)
    for row in np.flatnonzero(is_treated & known.any(axis=1) & ~known.all(axis=1)):
        per[row] = np.interp(times, times[known[row]], per[row, known[row]])
    return np.where(np.isnan(per), 0.0, per)


def check_spend(panel: Panel, spec: PanelSpec) -> list[Notice]:
    """Refuse a spend on which there can be no return."""
    counts = (panel.assignment.states >= State.TREATED) & np.isfinite(panel.outcome)
    amounts = np.array([spec.total_spend or 0.0]) if panel.spend is None else panel.spend[counts]
    if np.isnan(amounts).any():
        rows, columns = np.nonzero(counts)
        empty = np.flatnonzero(np.isnan(amounts))
        raise InvalidInput(
            f"The spend is empty in {counted(len(empty), 'treated or cool-down cell')} with an "
            f"outcome, first for {quoted(panel.units[rows[empty[0]]])} at "
            f"{panel.periods[columns[empty[0]]]}. Fill it in, with 0 where nothing was spent.",
            "/panel/spend",
        )
    if abs(amounts.sum()) <= 1e-12 * np.abs(amounts).sum():
        raise InvalidInput(
            "The spend on the treated cells is zero in all, so it has no return. Give the extra "
            "spending, which is negative where a budget was withdrawn, or leave out panel.spend.",
            "/panel/spend",
        )
    if panel.spend is None:
        return []
    meanwhile = counts.any(axis=0) & ~panel.assignment.masked
    spenders = (meanwhile & (np.nan_to_num(panel.spend) != 0)).any(axis=1)
    if not spenders.any():
        return []
    message = (
        f"Untreated units spend in the treated periods too: {name_some(panel.names(spenders))}. "
        "If the column is the whole budget, the return is understated. Give as panel.spend only "
        "the extra part that the treatment cost."
    )
    return [Notice(code="donors_spend", message=message)]
