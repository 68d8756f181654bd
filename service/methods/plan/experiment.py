"""Matches a finished or running experiment to its plan, for `from_job`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from service.methods.plan import markets
from service.methods.plan.constraints import least_donors
from service.methods.plan.request import PlanRequest
from service.panels.grid.building import build_panel
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput
from service.schemas.results.plan import PlannedTest, PlanParameters
from service.schemas.study import Study
from service.wording import counted, name_some

FROM_JOB = "/estimator/from_job"
_VOID = "The test is run as planned, but the plan's power and detectable lift do not apply."


@dataclass(frozen=True)
class Experiment:
    panel: Panel
    """The treated markets, and then the donors in the plan's order."""
    size: int
    """The number of treated markets."""
    start: int
    design: PlannedTest


def prepare_experiment(
    options: PlanRequest, records: Records, study: Study, plan: PlanParameters
) -> Experiment:
    markets.check_request(study, options.sides)
    records = records.spelled_as(plan.outcome, [])
    panel = build_panel(records, study.panel, gaps="none", may_end=False)
    first, notices = _first_planned_period(panel, plan)
    panel = panel.part(columns=slice(first, None)).noting(*notices)
    is_treated = panel.assignment.is_treated
    start, treated = _common_start(panel), panel.names(is_treated)
    observed, horizon = len(panel.periods) - start, study.inference.horizon
    design = min(
        plan.designs,
        key=lambda each: (
            len(set(each.units) ^ set(treated)),
            abs(each.duration - (horizon or observed)),
        ),
    )
    _check_history(start, design, horizon if horizon and observed <= horizon else None)

    donors, notices = _donors(options, panel, plan)
    if len(donors) < least_donors(len(treated)):
        raise InvalidInput(
            f"A test of {counted(len(treated), 'market')} needs at least "
            f"{least_donors(len(treated))} donors, and {len(donors)} of the plan's are left. "
            "Add the plan's markets to the data.",
            FROM_JOB,
        )
    notices += [
        *_differences(panel, plan, design, treated, observed, study),
        *markets.few_donors(len(donors)),
        *markets.unused_inputs(
            study, {"seed with from_job, but the plan's own": study.seed not in (0, plan.seed)}
        ),
    ]
    panel = panel.part(np.append(np.flatnonzero(is_treated), donors)).noting(*notices)
    markets.check_outcome(panel.outcome)
    return Experiment(panel, len(treated), start, design)


def _first_planned_period(panel: Panel, plan: PlanParameters) -> tuple[int, list[Notice]]:
    """Where the plan's history begins. Its earliest may be absent, as from a rolling export."""
    last = plan.periods[-1]
    end = panel.periods.index(last) + 1 if last in panel.periods else 0
    shared = min(end, len(plan.periods))
    if not end or list(panel.periods[end - shared : end]) != plan.periods[-shared:]:
        raise InvalidInput(
            f"The plan was made on {counted(len(plan.periods), 'period')} from {plan.periods[0]} "
            f"to {last}, and this panel does not hold them in a row. Send the history together "
            "with the experiment, and the same panel.every.",
            FROM_JOB,
        )
    if (start := _common_start(panel)) < end:
        raise InvalidInput(
            f"The plan was made on periods up to {last}, but the treatment starts in "
            f"{panel.periods[start]}, so the plan has seen treated outcomes. Plan again with "
            "panel.end before the start, and the treated markets as must_treat.",
            FROM_JOB,
        )
    first, notices = end - shared, []
    if first:
        message = (
            f"The plan was made without the periods before {plan.periods[0]}, so they are not used."
        )
        notices.append(Notice(code="unused_input", message=message))
    if shared < len(plan.periods):
        message = (
            f"The plan's history began in {plan.periods[0]}, and this panel begins in "
            f"{panel.periods[0]}. With less history the test may have less power than promised."
        )
        notices.append(Notice(code="history_differs", message=message))
    return first, notices


def _common_start(panel: Panel) -> int:
    starts = np.unique(panel.assignment.first_treated[panel.assignment.is_treated])
    if len(starts) > 1:
        raise InvalidInput(
            "A plan's test is for markets that start together, and these start in "
            f"{name_some([panel.periods[start] for start in starts])}. Give them one start, or "
            "leave out from_job and use a method that takes staggered starts, such as auto.",
            "/panel/treated",
        )
    return int(starts[0])


def _check_history(start: int, design: PlannedTest, horizon: int | None) -> None:
    least = markets.earliest_start(design.blank, design.duration)
    if start < least:
        raise InvalidInput(
            f"The plan's test needs {least} periods before the start, and the panel has {start}. "
            "Send the history that the plan was made on.",
            FROM_JOB,
        )
    if horizon and start < least + horizon:
        raise InvalidInput(
            f"There is too little history to rehearse a horizon of {counted(horizon, 'period')}: "
            f"that needs {least + horizon} periods before the start, and the panel has {start}. "
            f"The plan's duration is {design.duration}. Shorten the horizon, or leave it out.",
            "/inference/horizon",
        )


def _donors(
    options: PlanRequest, panel: Panel, plan: PlanParameters
) -> tuple[list[int], list[Notice]]:
    """The rows of the plan's markets that are not treated, their neighbours, or now constant."""
    is_treated = panel.assignment.is_treated
    near = markets.adjacency(panel.units, options.neighbours)[is_treated].any(axis=0)
    row_of = {unit: row for row, unit in enumerate(panel.units)}
    rows = np.array([row_of[unit] for unit in plan.markets if unit in row_of], dtype=np.int64)
    rows = np.append(np.flatnonzero(is_treated), rows[~(is_treated | near)[rows]])
    used = panel.part(rows)
    constant, notices = markets.constant_markets(used, options.durations[0], is_treated[rows])

    if absent := [unit for unit in plan.markets if unit not in row_of]:
        message = (
            f"The plan used markets that this panel lacks: {name_some(absent)}. Without them the "
            "test may have less power than promised."
        )
        notices.append(Notice(code="donors_differ", message=message))
    known = {*plan.markets, *plan.left_out}
    if new := [unit for unit in panel.names(~is_treated) if unit not in known]:
        message = (
            f"The plan was made without these markets, so they are not used: {name_some(new)}."
        )
        notices.append(Notice(code="unused_input", message=message))
    return rows[~(constant | is_treated[rows])].tolist(), notices


def _differences(
    panel: Panel,
    plan: PlanParameters,
    design: PlannedTest,
    treated: list[str],
    observed: int,
    study: Study,
) -> Iterator[Notice]:
    if set(treated) != set(design.units):
        yield Notice(
            code="markets_differ",
            message=f"The treated markets, {name_some(treated)}, differ from those of the plan's "
            f"nearest design, {name_some(design.units)}. {_VOID}",
        )
    horizon = study.inference.horizon
    length = max(horizon or 0, observed)
    if length != design.duration:
        what = "horizon is" if length == horizon else "experiment has"
        if length > design.duration:
            advice = "If the treatment ended sooner, set panel.end to its last period."
        else:
            advice = "To look before the end, set inference.horizon to the plan's duration."
        yield Notice(
            code="duration_differs",
            message=f"The {what} {counted(length, 'treated period')}, and the plan's duration is "
            f"{design.duration}. {_VOID} {advice}",
        )
    if study.inference.level != plan.level:
        yield Notice(
            code="level_differs",
            message=f"The level is {study.inference.level:g}, and the plan promised its power at "
            f"{plan.level:g}. Leave out inference.level to use the plan's.",
        )
    planned, measured = (
        (outcome or "the outcome") + (f" per {per}" if per else "")
        for outcome, per in ((plan.outcome, plan.per), (panel.outcome_name, study.panel.per))
    )
    if planned.casefold() != measured.casefold():
        yield Notice(
            code="another_outcome",
            message=f"The plan was made for {planned}, and is applied to {measured}. {_VOID}",
        )
