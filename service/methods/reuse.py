"""Matches a panel to an earlier job's parameters, for `from_job`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput
from service.schemas.results.effects import CohortParameters
from service.wording import name_some, quoted

POINTER = "/estimator/from_job"


def fitted_part(panel: Panel, learned: CohortParameters) -> Panel:
    """The part of the panel that the parameters describe.

    It holds the fitted donors, in their fitted order, then the fitted treated units. It opens
    with exactly the fitted pre-periods, and goes on with every later period.
    """
    rows = _match_units(panel, learned)
    columns = _match_periods(panel, learned)
    _refuse(
        [name for name in learned.covariates if name not in panel.covariates],
        "The parameters use covariates that this request lacks: {}. Add them to panel.covariates.",
    )
    left_out: dict[str, Sequence[object]] = {
        "units": [panel.units[row] for row in sorted(set(range(len(panel.units))) - set(rows))],
        "periods": [panel.periods[at] for at in sorted(set(range(columns[-1])) - set(columns))],
        "covariates": [name for name in panel.covariates if name not in learned.covariates],
    }
    notices = [
        Notice(
            code="unused_input",
            message=f"The parameters were fitted without these {kind}, which are therefore not "
            f"used: {name_some(names)}.",
        )
        for kind, names in left_out.items()
        if names
    ]
    if panel.outcome_name != learned.outcome:
        notices.append(
            Notice(
                code="another_outcome",
                message=f"The parameters were fitted on {learned.outcome} and are applied to "
                f"{panel.outcome_name}, so there are no intervals or p-values: placebos fitted "
                f"on {panel.outcome_name} itself would understate the error. Judge the fit by "
                "pre_rmse, or fit again.",
            )
        )
    panel = replace(panel, covariates={name: panel.covariates[name] for name in learned.covariates})
    return panel.part(np.array(rows), np.array(columns)).noting(*notices)


def stored_blocks(panel: Panel, learned: CohortParameters, donors_may_change: bool) -> list[Block]:
    """The block of each stored model, in a `fitted_part`. One that lies beyond it is empty."""
    row_of = {unit: row for row, unit in enumerate(panel.units)}
    end_of = {period: column + 1 for column, period in enumerate(panel.periods)}
    blocks: list[Block] = []
    for cohort in learned.cohorts:
        targets, donors = (
            np.array([row_of[unit] for unit in units], dtype=np.int64)
            for units in (cohort.units, learned.donors if cohort.donors is None else cohort.donors)
        )
        start, end = len(cohort.pre_periods), len(panel.periods)
        if cohort.last_period is not None:
            end = end_of.get(cohort.last_period, end)
        first = blocks[-1].end if blocks and blocks[-1].start == start else start
        is_treated = panel.assignment.masked[donors, start - 1 : end].any(axis=1)
        if first < end and len(donors) and (is_treated.all() or not donors_may_change):
            _refuse(
                panel.names(donors[is_treated]),
                "The parameters use donors that are now treated: {}. Fit again.",
            )
        blocks.append(Block(targets, donors, start, first, end))
    return blocks


def _match_units(panel: Panel, learned: CohortParameters) -> list[int]:
    row_of = {unit: row for row, unit in enumerate(panel.units)}
    treated = set(compress(panel.units, panel.assignment.is_treated))
    # No job could have fitted these.
    has_no_past = np.asarray((panel.assignment.masked | np.isnan(panel.outcome)).all(axis=1))
    starts = {
        (unit, cohort.first_treated): 0 for cohort in learned.cohorts for unit in cohort.units
    }
    episodes = Counter(unit for unit, _ in starts)
    targets = list(episodes)
    _refuse(
        [unit for unit, count in episodes.items() if count > 1],
        "The parameters of a treatment that repeats, as for {}, cannot be reused. Fit again.",
    )
    _refuse(
        [donor for donor in learned.donors if donor not in row_of],
        "The parameters use donors that this panel lacks: {}. Add them, or fit again. A unit that "
        "anticipates its treatment is no donor.",
    )
    _refuse(
        sorted(treated - {*targets, *learned.donors, *panel.names(has_no_past)}),
        "The parameters were not fitted for these treated units: {}. Exclude them, or fit again.",
    )
    _refuse(
        [unit for unit in targets if unit not in treated],
        "The parameters were fitted for units that are now absent or untreated: {}. Add them as "
        "treated units, or fit again.",
    )
    return [row_of[unit] for unit in (*learned.donors, *targets)]


def _match_periods(panel: Panel, learned: CohortParameters) -> list[int]:
    column_of = {period: column for column, period in enumerate(panel.periods)}
    row_of, assignment = {unit: row for row, unit in enumerate(panel.units)}, panel.assignment
    # Every cohort's pre-periods open the same list.
    fitted = max((cohort.pre_periods for cohort in learned.cohorts), key=len)
    _refuse(
        [period for period in fitted if period not in column_of],
        "The parameters were fitted on periods that this panel lacks: {}. Add them, or fit again.",
    )
    for cohort in learned.cohorts:
        unit = min(cohort.units, key=lambda unit: assignment.first_treated[row_of[unit]])
        masked, start = (
            assignment.first_masked[row_of[unit]],
            assignment.first_treated[row_of[unit]],
        )
        if column_of[cohort.pre_periods[-1]] >= masked:
            ahead = f" with an anticipation of {start - masked}" if masked < start else ""
            raise InvalidInput(
                f"The parameters were fitted on periods up to {cohort.pre_periods[-1]}, but "
                f"{quoted(unit)} is now treated from {panel.periods[start]}{ahead}, so they have "
                "seen post-treatment outcomes. Fit again.",
                POINTER,
            )
    columns = [column_of[period] for period in fitted]
    return [*columns, *range(columns[-1] + 1, len(panel.periods))]


def _refuse(names: Sequence[object], template: str) -> None:
    if names:
        raise InvalidInput(template.format(name_some(names)), POINTER)
