"""Matches a panel to an earlier job's parameters, for `from_job`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from service.panels.grid.assignment import NEVER, Assignment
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
        "donors": [panel.units[row] for row in sorted(set(range(len(panel.units))) - set(rows))],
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


def as_fitted(panel: Panel, learned: CohortParameters | None) -> Panel:
    """A `fitted_part` with the starts for which its parameters were fitted."""
    if learned is None:
        return panel
    starts = [len(cohort.pre_periods) for cohort in learned.cohorts for _ in cohort.units]
    starts = [NEVER] * len(learned.donors) + starts
    return replace(panel, assignment=Assignment.staying_on(np.array(starts), len(panel.periods)))


def _match_units(panel: Panel, learned: CohortParameters) -> list[int]:
    row_of = {unit: row for row, unit in enumerate(panel.units)}
    treated = set(compress(panel.units, panel.assignment.is_treated))
    targets = [unit for cohort in learned.cohorts for unit in cohort.units]
    _refuse(
        [donor for donor in learned.donors if donor not in row_of],
        "The parameters use donors that this panel lacks: {}. Add them, or fit again. A unit that "
        "anticipates its treatment is no donor.",
    )
    _refuse(
        [donor for donor in learned.donors if not panel.assignment.is_donor[row_of[donor]]],
        "The parameters use donors that are now treated: {}. Fit again.",
    )
    _refuse(
        sorted(treated - set(targets)),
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
