"""One look at an experiment that has a planned horizon."""

from service.panels.grid.panel import Panel
from service.schemas.base import Notice
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Look
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.inference.assessment import Assessment, relative_effect
from workers.inference.looks import look_of, past_horizon, sequential_estimate
from workers.inference.paths import CohortPaths, Errors
from workers.inference.pooling import running_errors
from workers.study.placebos import with_one_start


def watch(
    fitter: Fitter, panel: Panel, cohort: CohortPaths, found: Assessment
) -> tuple[Estimate | None, Look | None, list[Notice]]:
    """The sequential estimate. With a horizon, `cohort` is the study's only one."""
    run = fitter.run
    horizon, number = run.study.inference.horizon, int(cohort.is_post.sum())
    if horizon is None:
        return None, None, []
    if number > horizon:
        return None, look_of(number, horizon, None, None), [past_horizon(number, horizon)]
    sequential, notices = Estimate(estimate=found.att.estimate), []
    if rehearsals := _rehearse(fitter, panel):
        treated, placebos = running_errors(cohort, run)
        # The very number that `att` gives, which summing in another order would round otherwise.
        treated.gap[0, -1] = found.att.estimate
        level = run.study.inference.level
        sequential = sequential_estimate(treated, placebos, rehearsals, level, cohort.resolution)
    if sequential.lower is None:
        message = (
            "`sequential` has no interval, as too few placebos could be fitted, now or before the "
            "start. The interval of `att` is right for a single look only."
        )
        notices.append(Notice(code="no_interval", message=message))
    relative = relative_effect(sequential, found.baseline, run.study.panel.transform is not None)
    return sequential, look_of(number, horizon, sequential, relative), notices


def _rehearse(fitter: Fitter, panel: Panel) -> list[Errors]:
    """The placebos' running means in each backdated study that the method can fit."""
    study, found = fitter.run.study, []
    panels = fitter.options.rehearsals(panel, study)
    for done, earlier in enumerate(panels):
        own = fitter.within("rehearsal", done, len(panels))
        try:
            cohort = with_one_start(own, earlier)
        except FIT_FAILURES:
            continue
        found.append(running_errors(cohort, own.run)[1])
    return found
