"""One look at an experiment that has a planned horizon."""

from collections.abc import Sequence

import numpy as np

from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Notice
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Look, Totals
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.context import Run
from workers.inference.assessment import Assessment
from workers.inference.contrasts import Contrasts, over, running
from workers.inference.donors import placebo_errors, squared_scales
from workers.inference.history import OwnHistory
from workers.inference.looks import look_of, past_horizon, sequential_estimate
from workers.inference.paths import CohortPaths, Errors
from workers.inference.ratios import relative_effect
from workers.inference.totals import judged, natural_sums
from workers.study.fitting import fit_panel


def watch(
    fitter: Fitter, panel: Panel, cohort: CohortPaths, found: Assessment, totals: Totals
) -> tuple[Estimate | None, Look | None, list[Notice]]:
    """The sequential estimate. With a horizon, `cohort` is the study's only one."""
    run, spec = fitter.run, fitter.run.study.panel
    horizon, number = run.study.inference.horizon, int(cohort.is_post.sum())
    if horizon is None:
        return None, None, []
    if number > horizon:
        return None, look_of(number, horizon, None, None), [past_horizon(number, horizon)]
    rehearsals, logged, notices = _rehearse(fitter, panel), spec.transform is not None, []
    # The very number that `att` gives, which summing in another order would round otherwise.
    att = np.array([[found.att.estimate]], dtype=float)
    sequential = _sequential(cohort, cohort.traits.weights[:, None], att, rehearsals, run)
    if sequential.lower is None and cohort.history is None:
        message = (
            "`sequential` has no interval, as too few placebos could be fitted, now or before the "
            "start. The interval of `att` is right for a single look only."
        )
        notices.append(Notice(code="no_interval", message=message))
    if not cohort.is_cooling.any():  # In the cool-down, nothing is left to stop.
        sums, gap = natural_sums([cohort], logged), sequential
        if logged or spec.per is not None or spec.weights is not None:
            gap = _sequential(cohort, sums.error.weights[0], sums.value(logged), rehearsals, run)
        (totals,) = sums.totals([gap], logged, spec.total_spend)
    relative = relative_effect(sequential, found.baseline, logged)
    return sequential, look_of(number, horizon, sequential, relative, totals), notices


def _sequential(
    cohort: CohortPaths, weights: Floats, value: Floats, rehearsals: Sequence[CohortPaths], run: Run
) -> Estimate:
    """The latest running mean with these weights on the units, which is `value`, (1, 1)."""
    inference = run.study.inference
    if inference.basis == "history" and inference.horizon:
        so_far = Contrasts([cohort], [weights], over(lambda each: each.is_post)).as_means()
        basis = OwnHistory(inference).at_look(int(cohort.is_post.sum()), inference.horizon)
        return judged(basis, so_far, value)[0]
    if not rehearsals:
        return Estimate(estimate=value.item())
    weight_of = dict(zip(cohort.members.units, weights[:, 0].tolist(), strict=True))

    def means(paths: CohortPaths) -> Contrasts:
        own = np.array([[weight_of.get(unit, 0.0)] for unit in paths.members.units])
        return Contrasts([paths], [own], running).as_means()

    live = means(cohort)
    treated = Errors(np.hstack([live.value[:, :-1], value]), squared_scales(live))
    rehearsed = [placebo_errors(means(each), run) for each in rehearsals]
    return sequential_estimate(
        treated, placebo_errors(live, run), rehearsed, inference.level, cohort.resolution
    )


def _rehearse(fitter: Fitter, panel: Panel) -> list[CohortPaths]:
    """Each backdated study that the method can fit up to the horizon."""
    study, found = fitter.run.study, list[CohortPaths]()
    panels = fitter.options.rehearsals(panel, study)
    for done, earlier in enumerate(panels):
        try:
            fitted = fit_panel(fitter.within("rehearsal", done, len(panels)), earlier)
        except FIT_FAILURES:
            continue
        found += [each for each in fitted if each.is_post.sum() == study.inference.horizon]
    return found
