"""Edition 3 of `auto`: the method that the design chose, in the form of `auto`'s own models."""

from contextlib import suppress
from dataclasses import replace

from service.methods.tasc import TascOptions, has_gaps
from service.schemas.base import Notice
from service.schemas.results.auto import AutoModel
from workers.cohorts.cohort import Cohort, CohortFit
from workers.cohorts.filling import along_common_path
from workers.cohorts.method import FIT_FAILURES
from workers.context import Run
from workers.estimators.auto import blended
from workers.estimators.auto.gaps import can_fill

FILLED = Notice(
    code="gaps_filled",
    message="For kriging, auto filled the missing cells along the units' common path.",
)


def fit(cohort: Cohort, run: Run, earlier: AutoModel | None = None) -> CohortFit:
    """Edition 2's mix. Gaps that are too many for TASC are filled along the common path."""
    if not has_gaps(cohort.donors, cohort.targets):
        return blended.fit(cohort, run, earlier, edition_3=True)
    if can_fill(cohort):
        with suppress(*FIT_FAILURES):
            TascOptions().check_cells(cohort.donors, cohort.targets, cohort.target_names)
            return blended.fit(cohort, run, earlier, edition_3=True)
    found = blended.fit(along_common_path(cohort), run, earlier, edition_3=True)
    return replace(found, warnings=(FILLED, *found.warnings))
