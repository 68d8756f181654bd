"""Every effect of a study, with its interval and the warnings that go with it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.schemas.base import Notice
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EventTimeEffect, GroupDifference, GroupEffects, Totals
from service.schemas.study import BasisName, InferenceSpec
from workers.context import Run
from workers.inference.calibration import TIE
from workers.inference.contrasts import Basis, Contrasts, by_event_time, mean_effect, over
from workers.inference.donors import Donors
from workers.inference.history import OwnHistory
from workers.inference.model import Model
from workers.inference.paths import CohortPaths
from workers.inference.ratios import cumulative_effect, relative_effect
from workers.inference.spread import Units
from workers.inference.totals import compare_groups, judged, natural_sums, totals_of, with_spend
from workers.inference.units import Bands


class Assessment(NamedTuple):
    bands: list[Bands]
    """One for each cohort."""
    att: Estimate
    relative_effect: Estimate
    event_time: list[EventTimeEffect]
    basis: BasisName | None
    warnings: list[Notice]
    baseline: float
    """The mean counterfactual of the cells behind `att`."""


class Sums(NamedTuple):
    """What a study adds up beyond its mean effect."""

    cumulative_effect: Estimate
    cooldown_effect: Estimate | None
    totals: Totals
    groups: list[GroupEffects] | None
    differences: list[GroupDifference] | None


def basis_of(run: Run) -> Basis:
    """The basis that the study has settled on."""
    inference = run.study.inference
    if inference.method == "model":
        return Model(inference.level)
    if inference.basis == "history":
        return OwnHistory(inference)
    if (inference.method, inference.basis) == ("placebo", "units"):
        return Units(run)
    return Donors(run)


def assess(cohorts: Sequence[CohortPaths], run: Run) -> Assessment:
    """The mean effect: for each unit, at each event time and in all."""
    inference, basis = run.study.inference, basis_of(run)
    bands = []
    for done, cohort in enumerate(cohorts):
        run.monitor.progress("intervals", done, len(cohorts))
        bands.append(basis.bands(cohort))
    means, event_time = mean_effect(cohorts), []
    if len(bands) == 1 and len(bands[0].atts) == 1:
        att = bands[0].atts[0]
    else:
        times, contrasts = by_event_time(cohorts, jointly=inference.band == "simultaneous")
        *by_time, att = judged(basis, contrasts)
        event_time = at_event_times(times, contrasts, by_time)
    baseline = means.divided(means.total(lambda cohort: cohort.treated.counterfactual)).item()
    if not abs(baseline) > max(cohort.resolution for cohort in cohorts):
        baseline = 0.0
    return Assessment(
        bands,
        att,
        relative_effect(att, baseline, logged=run.study.panel.transform is not None),
        event_time,
        None if att.level is None else basis.name_for(means),
        list(_warnings(bands, att, inference)),
        baseline,
    )


def at_event_times(
    times: range, contrasts: Contrasts, effects: Sequence[Estimate]
) -> list[EventTimeEffect]:
    return [
        EventTimeEffect(event_time=time, units=round(units), **vars(effect))
        for time, units, effect in zip(times, contrasts.units[0].tolist(), effects, strict=False)
        if units
    ]


def add_up(cohorts: Sequence[CohortPaths], found: Assessment, run: Run) -> Sums:
    """The sums, the cool-down and the groups. Where a sum is `att` times a count, it stays so."""
    basis, spec, means = basis_of(run), run.study.panel, mean_effect(cohorts)
    logged, cooldown = spec.transform is not None, None
    if spec.weights is None:
        cumulative = cumulative_effect(found.att, round(np.asarray(means.divisor).item()))
    else:
        ones = [np.ones(each.shape) for each in means.weights]
        (cumulative,) = judged(basis, replace(means, weights=ones, divisor=1.0))
    if any((cohort.seen & cohort.is_cooling).any() for cohort in cohorts):
        cooling = replace(means, sums=over(lambda cohort: cohort.is_cooling)).as_means()
        (cooldown,) = judged(basis, cooling)
    sums = natural_sums(cohorts, logged)
    if logged or spec.per is not None or cooldown is not None:
        (totals,) = totals_of(sums, basis, logged, spec.total_spend)
    else:
        lift = found.relative_effect
        if spec.weights is not None:
            lift = relative_effect(cumulative, sums.expected.item())
        totals = with_spend(cumulative, lift, spec.total_spend or sums.spend.item())
    groups, differences = compare_groups(cohorts, basis, logged) if spec.group else (None, None)
    return Sums(cumulative, cooldown, totals, groups, differences)


def _warnings(bands: Sequence[Bands], att: Estimate, inference: InferenceSpec) -> Iterator[Notice]:
    if inference.method == "model":
        yield Notice(
            code="model_interval",
            message="These intervals take the fitted model for the truth, and on real panels they "
            "cover far less often than their level says. Prefer inference.method placebo.",
        )
    if inference.method != "placebo" or inference.basis == "history":
        return
    if inference.basis == "units" and att.level is None:
        yield Notice(
            code="no_interval",
            message="The mean effect has no interval, as its treated units or its donors are all "
            "one cluster, whose noise cannot be told. Add donors, or name smaller clusters.",
        )
    elif any(
        np.isnan(each.cells.half_width).all()
        or (np.isfinite(each.cohort.mean_effects) & np.isnan(each.means.half_width)).any()
        for each in bands
    ):
        yield Notice(
            code="no_interval",
            message="Intervals and p-values are missing: they rest on placebos, donors predicted "
            "from the other donors, and there are too few for the treated periods. An interval "
            "needs 3 donors, or else 6 pre-periods of the unit's own history.",
            severity="caution" if att.level is None else "note",
        )
    levels = [np.array([att.level or np.nan])]
    for each in bands:
        levels += [each.means.level, each.cells.level[:, each.cohort.is_post].ravel()]
    reached = float(np.fmin.reduce(np.concatenate(levels)))
    if reached < inference.level:
        needed = int(np.ceil(inference.level / (1 - inference.level) - TIE))
        yield Notice(
            code="too_few_placebos",
            message=f"A level of {inference.level:g} needs {needed} placebos. With fewer, the "
            f"widest interval is given, and its level falls as low as {reached:.3g}; each interval "
            "states its own. Add donors, raise inference.max_placebos or lower inference.level.",
            severity="caution" if (att.level or 0) < inference.level else "note",
        )
