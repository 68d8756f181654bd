"""Which of its own units a SyncTwin job uses, and which it borrows from earlier jobs."""

import json
from dataclasses import replace

import numpy as np

from service.methods.job_data import DataGone, JobData
from service.panels.histories.clocks import CONTROL, WAITING, dated, find_starts, name_units
from service.panels.histories.roster import Roster
from service.panels.records import Records
from service.schemas.base import Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.labels import canonical_label


def own_roster(records: Records, job: JobData) -> Roster:
    """The job's units, less the controls that an earlier job knew to be treated."""
    panel = _without_absent_units(job, records)
    starts = find_starts(records, panel, job.options.control_arm, job.options.predict or ())
    count = len(records.units)
    roster = Roster(records, starts, np.full(count, job.panel.missing or ""), np.zeros(count, bool))
    is_control = starts.arms == CONTROL
    if panel.treatment or panel.first_treated or not is_control.any():
        return roster
    known = {name for earlier in job.ancestors() for name in _treated_by(earlier, job, records)}
    left_out = is_control & _named(records, known)
    if not left_out.any():
        return roster
    message = (
        "These units are not in panel.treated, but are treated according to the earlier job, so "
        f"they are left out of the controls: {name_units(records, np.flatnonzero(left_out))}."
    )
    records = records.warned([Notice(code="treated_earlier", message=message)])
    return replace(roster, records=records).only(~left_out)


def _without_absent_units(job: JobData, records: Records) -> PanelSpec:
    """A `treated` map that is the earlier job's may name units that the new data lacks."""
    treated, earlier = job.panel.treated, job.earlier() if job.panel.treated else None
    if not treated or not earlier or earlier.panel.treated != treated:
        return job.panel
    present = set(records.units)
    kept = {label: start for label, start in treated.items() if canonical_label(label) in present}
    return job.panel.model_copy(update={"treated": kept})


def _treated_by(earlier: JobData, job: JobData, records: Records) -> list[str]:
    """By the earlier job's column if this table has it, and else by that job's result."""
    if earlier.panel.treated is None:
        roles = earlier.panel.model_dump(include={"treated", "treatment", "first_treated"})
        panel = job.panel.model_copy(update=roles | {"donors": None})
        try:
            marked = job.read(panel)
            arms = find_starts(marked, panel, earlier.options.control_arm).arms
        except InvalidInput:
            pass
        else:
            return [name for name, arm in zip(marked.units, arms, strict=True) if arm != CONTROL]
    treated = {unit["unit"]: unit for unit in json.loads(earlier.result())["units"]}
    if not records.column_names.same(earlier.panel.outcome, job.panel.outcome):
        return list(treated)
    # Another table's unit 1 is not this one's, so they must also share an outcome.
    cells = {
        (name, time, outcome)
        for name, unit in treated.items()
        for time, outcome in zip(unit["time"], unit["observed"], strict=True)
    }
    rows = _named(records, set(treated))[records.unit_codes]
    own = zip(
        records.unit_codes[rows], records.period_codes[rows], records.outcome[rows], strict=True
    )
    shared = cells & {(records.units[unit], records.periods[at], y) for unit, at, y in own}
    return [name for name, _, _ in shared]


def borrowed(roster: Roster, job: JobData, earlier: JobData, controls: bool) -> Roster:
    """Add an earlier job's controls if asked to, and its treated units if they must be donors.

    A unit that this job has or excludes is never borrowed, so none can be its own donor.
    """
    own, records = roster.records, earlier.read(earlier.panel)
    records = records.spelled_as(own.outcome_name, list(own.covariates))
    scales = [
        (
            each.outcome_name,
            panel.transform == "log",
            panel.per is None,
            each.scale.kind == "number",
        )
        for each, panel in ((own, job.panel), (records, earlier.panel))
    ]
    if scales[0] != scales[1]:
        raise DataGone("its outcome has another name or scale, or its times are of another kind")
    records = replace(
        records, covariates={name: records.covariates[name] for name in own.covariates}
    )
    other = own_roster(records, earlier)
    other = replace(other, starts=dated(other.records, other.starts))
    arms = other.starts.arms
    wanted = np.where(arms == CONTROL, controls, job.options.needs_arms) & (arms != WAITING)
    taken = {*own.units, *map(canonical_label, job.panel.exclude)}
    return roster.joined(other.only(wanted & ~_named(other.records, taken)))


def _named(records: Records, names: set[str]) -> Mask:
    return np.array([unit in names for unit in records.units])
