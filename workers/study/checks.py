"""The backdate and leave-one-out checks. Each fits the method again on an altered panel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.methods.cohort import MAX_DONORS_LEFT_OUT
from service.methods.predictors import PredictorPanel
from service.methods.variants import backdated, without_units
from service.panels.grid.assignment import State
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Notice, nullable
from service.schemas.problems import EstimationFailed
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Backdate, Checks, DonorLeftOut, Refit
from service.wording import name_some
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.inference.assessment import assess, at_event_times, basis_of
from workers.inference.contrasts import by_lead, mean_effect
from workers.inference.paths import row_means, row_rms
from workers.inference.totals import judged
from workers.study.fitting import fit_panel
from workers.study.listing import unit_effects
from workers.study.placebos import NamedPaths

DONORS_REPORTED = 10
# A donor is important from this share of the absolute weights.
IMPORTANT_SHARE = 0.01
MAX_UNITS_LISTED = 50
# A backdated effect is serious from this share of the real one.
RIVAL_SHARE = 0.5


def run_checks(
    fitter: Fitter,
    panel: Panel,
    blocks: list[Block],
    fitted: Sequence[NamedPaths],
    att: Estimate,
) -> tuple[Checks, list[Notice]]:
    """Run the requested checks of a study that found `fitted` and `att` on an ordered panel."""
    checks, asked = Checks(), fitter.run.study.checks
    notices: list[Notice] = []
    if "backdate" in asked:
        checks.backdate = _backdate(fitter, panel, blocks, att, notices)
    if "leave_one_out" in asked:
        checks.leave_one_out = _leave_one_out(fitter, panel, fitted, att, notices)
    return checks, notices


def _skipped(message: str, reason: Exception) -> Notice:
    return Notice(code="check_skipped", message=f"{message} {reason}")


def _backdate(
    fitter: Fitter, panel: Panel, blocks: list[Block], real: Estimate, notices: list[Notice]
) -> Backdate | None:
    blocks = [block for block in blocks if block.first == block.start]
    fitted: list[NamedPaths] = []
    for done, block in enumerate(blocks):
        fitter.run.monitor.progress("backdate", done, len(blocks))
        try:
            fitted += _fit_backdated(
                fitter.within("backdate", done, len(blocks)), panel, block, notices
            )
        except FIT_FAILURES as reason:
            period = panel.periods[block.start + fitter.run.study.panel.anticipation]
            message = f"The start in {period} could not be backdated."
            notices.append(_skipped(message, reason))
    if not fitted:
        return None
    found = assess(fitted, fitter.run)
    att = found.att
    if att.p_value is not None and att.p_value <= 1 - fitter.run.study.inference.level:
        # A drift matters as far as it could account for the real effect.
        rivals = abs(att.estimate or 0) >= RIVAL_SHARE * abs(real.estimate or 0)
        notices.append(
            Notice(
                code="backdated_effect",
                message=f"With the start moved earlier, the method finds an effect of "
                f"{att.estimate:.4g} (p = {att.p_value:.3g}) before any treatment. The units may "
                "have anticipated it: then set panel.anticipation. Otherwise the counterfactual "
                "drifts, so try other donors or methods.",
                severity="serious" if rivals else "caution",
            )
        )
    times, contrasts = by_lead(fitted)
    ahead = fitter.run.study.panel.anticipation
    leads = judged(basis_of(fitter.run), contrasts)
    return Backdate(
        att=att,
        units=unit_effects(fitted, found.bands, fitter.run),
        leads=at_event_times(range(times.start - ahead, -ahead), contrasts, leads),
    )


def _fit_backdated(
    fitter: Fitter, panel: Panel, block: Block, notices: list[Notice]
) -> list[NamedPaths]:
    """Hold out as many periods as were treated, at most a third, and fewer if the method must."""
    cut, start = panel.part(np.append(block.donors, block.targets)), block.start
    if start < 2:
        raise EstimationFailed("That takes two pre-periods.")
    episodes = panel.assignment.episodes_from(block.targets, start)
    treated_periods = int((episodes == State.TREATED).any(axis=0).sum())
    shift = max(1, min(treated_periods, start // 3))
    while True:
        moved = backdated(cut, slice(len(block.donors), None), start, shift)
        try:
            fitter.options.blocks(moved, fitter.run.study)
        except FIT_FAILURES:
            if shift == 1:
                raise
            shift //= 2
        else:
            if isinstance(cut, PredictorPanel):
                notices += cut.lost_by_backdating(start - shift, start)
            return fit_panel(fitter, moved)


def _leave_one_out(
    fitter: Fitter,
    panel: Panel,
    fitted: Sequence[NamedPaths],
    real: Estimate,
    notices: list[Notice],
) -> list[DonorLeftOut] | None:
    att, candidates = real.estimate, _important_donors(panel, fitted)
    found, reasons = [], {}
    for done, (donor, weight) in enumerate(candidates.items()):
        fitter.run.monitor.progress("leave_one_out", done, len(candidates))
        try:
            own = fitter.within("leave_one_out", done, len(candidates))
            found.append(_fit_without(own, panel, donor, weight))
        except FIT_FAILURES as reason:
            reasons[panel.units[donor]] = reason
    if reasons:
        message = f"leave_one_out could not do without {name_some(list(reasons))}."
        notices.append(_skipped(message, next(iter(reasons.values()))))
    found.sort(key=lambda each: -abs((each.att or 0.0) - (att or 0.0)))
    resolution = fitted[0].resolution
    flipped = [each.donor for each in found if (each.att or 0.0) * (att or 0.0) < -(resolution**2)]
    if flipped:
        notices.append(
            Notice(
                code="sensitive_to_donor",
                message="The effect changes sign if any one of these donors is left out: "
                f"{name_some(flipped)}. Check their data.",
                # An effect that may be zero has no sign to lose.
                severity="note" if (real.lower or 0) < 0 < (real.upper or 0) else "caution",
            )
        )
    return found[:DONORS_REPORTED] or None


def _important_donors(panel: Panel, fitted: Sequence[NamedPaths]) -> dict[int, float | None]:
    """The rows of the donors to leave out, each with its mean weight. None of them is estimated."""
    row_of = {unit: row for row, unit in enumerate(panel.units)}
    size, mean = np.zeros((2, len(panel.units)))
    distance, units = np.full(len(panel.units), np.nan), sum(len(each.rows) for each in fitted)
    for each in fitted:
        rows = [row_of[donor] for donor in each.donor_names]
        distance[rows] = np.fmin(distance[rows], _distances(each))
        if each.weights is not None:
            size[rows] += np.abs(each.weights).sum(axis=0) / units
            mean[rows] += each.weights.sum(axis=0) / units
    donors = np.setdiff1d(
        [row_of[donor] for each in fitted for donor in each.donor_names],
        np.concatenate([each.rows for each in fitted]),
    ).astype(np.int64)
    if all(each.weights is not None for each in fitted) and size[donors].any():
        order = donors[np.argsort(-size[donors], kind="stable")[:MAX_DONORS_LEFT_OUT]]
        least = min(IMPORTANT_SHARE * size.sum(), size[order[:DONORS_REPORTED]].min())
        order = order[(size[order] >= least) & (size[order] > 0)]
        return dict(zip(order.tolist(), mean[order].tolist(), strict=True))
    nearest = donors[np.argsort(distance[donors], kind="stable")]
    return dict.fromkeys(nearest[:MAX_DONORS_LEFT_OUT].tolist())


def _distances(fitted: NamedPaths) -> Floats:
    """From each donor to the treated units' mean path, before treatment."""
    targets = fitted.cohort.targets.T
    mean_path = row_means(targets, np.isfinite(targets))
    return row_rms(fitted.cohort.donors[:, : len(mean_path)] - mean_path)


def _fit_without(fitter: Fitter, panel: Panel, donor: int, weight: float | None) -> DonorLeftOut:
    fitter = replace(fitter, run=fitter.run.without_inference())
    fitted, units = fit_panel(fitter, without_units(panel, [donor])), None
    if panel.assignment.is_treated.sum() <= MAX_UNITS_LISTED:
        bands = [basis_of(fitter.run).bands(each) for each in fitted]
        units = [
            Refit(unit=each.unit, att=each.att.estimate, counterfactual=each.counterfactual)
            for each in unit_effects(fitted, bands, fitter.run)
        ]
    (att,) = nullable(mean_effect(fitted).value[0])
    return DonorLeftOut(donor=panel.units[donor], weight=weight, att=att, units=units)
