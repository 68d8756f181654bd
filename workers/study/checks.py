"""The backdate and leave-one-out checks. Each fits the method again on an altered panel."""

from collections.abc import Sequence

import numpy as np

from service.methods.cohort import MAX_DONORS_LEFT_OUT
from service.methods.variants import backdated, without_units
from service.panels.grid.blocks import Block, cut_blocks
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Notice, nullable
from service.schemas.problems import EstimationFailed
from service.schemas.results.effects import Backdate, Checks, DonorLeftOut, Refit
from service.wording import name_some
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.inference.assessment import assess
from workers.inference.paths import row_means, row_rms
from workers.study.placebos import NamedPaths, unit_effects, with_one_start
from workers.study.splitting import cohorts_of

DONORS_REPORTED = 10
# A donor is important from this share of the absolute weights.
IMPORTANT_SHARE = 0.01
MAX_UNITS_LISTED = 50


def run_checks(
    fitter: Fitter, panel: Panel, fitted: Sequence[NamedPaths], att: float | None
) -> tuple[Checks, list[Notice]]:
    """Run the requested checks of a study that found `fitted` and `att` on an ordered panel."""
    checks, asked = Checks(), fitter.run.study.checks
    notices: list[Notice] = []
    if "backdate" in asked:
        checks.backdate = _backdate(fitter, panel, notices)
    if "leave_one_out" in asked:
        checks.leave_one_out = _leave_one_out(fitter, panel, fitted, att, notices)
    return checks, notices


def _skipped(message: str, reason: Exception) -> Notice:
    return Notice(code="check_skipped", message=f"{message} {reason}")


def _backdate(fitter: Fitter, panel: Panel, notices: list[Notice]) -> Backdate | None:
    blocks = cut_blocks(panel.assignment)
    fitted: list[NamedPaths] = []
    for done, block in enumerate(blocks):
        fitter.run.monitor.progress("backdate", done, len(blocks))
        try:
            fitted += _fit_backdated(fitter.within("backdate", done, len(blocks)), panel, block)
        except FIT_FAILURES as reason:
            period = panel.periods[panel.assignment.first_treated[block.targets[0]]]
            message = f"The start in {period} could not be backdated."
            notices.append(_skipped(message, reason))
    if not fitted:
        return None
    found = assess(fitted, fitter.run)
    att = found.att
    if att.p_value is not None and att.p_value <= 1 - fitter.run.study.inference.level:
        notices.append(
            Notice(
                code="backdated_effect",
                message=f"With the start moved earlier, the method finds an effect of "
                f"{att.estimate:.4g} (p = {att.p_value:.3g}) before any treatment. The units may "
                "have anticipated it, or the counterfactual may drift.",
            )
        )
    return Backdate(att=att, units=unit_effects(fitted, found.bands, fitter.run))


def _fit_backdated(fitter: Fitter, panel: Panel, block: Block) -> list[NamedPaths]:
    """Hold out as many periods as were treated, at most a third, and fewer if the method must."""
    cut, start = panel.part(np.append(block.donors, block.targets)), block.start
    if start < 2:
        raise EstimationFailed("That takes two pre-periods.")
    treated_periods = int(cut.assignment.treated.any(axis=0).sum())
    shift = max(1, min(treated_periods, start // 3))
    while True:
        moved = backdated(cut, start, shift)
        try:
            fitter.options.check_fits(moved, fitter.run.study)
        except FIT_FAILURES:
            if shift == 1:
                raise
            shift //= 2
        else:
            return [with_one_start(fitter, moved)]


def _leave_one_out(
    fitter: Fitter,
    panel: Panel,
    fitted: Sequence[NamedPaths],
    att: float | None,
    notices: list[Notice],
) -> list[DonorLeftOut] | None:
    candidates = _important_donors(fitted)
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
                f"{name_some(flipped)}.",
            )
        )
    return found[:DONORS_REPORTED] or None


def _important_donors(fitted: Sequence[NamedPaths]) -> dict[int, float | None]:
    """The rows of the donors to leave out, each with its mean weight."""
    blocks = [each.weights for each in fitted if each.weights is not None]
    if len(blocks) == len(fitted) and any(block.any() for block in blocks):
        weights = np.concatenate(blocks)
        size = np.abs(weights).mean(axis=0)
        order = np.argsort(-size, kind="stable")[:MAX_DONORS_LEFT_OUT]
        least = min(IMPORTANT_SHARE * size.sum(), size[order[:DONORS_REPORTED]].min())
        order = order[(size[order] >= least) & (size[order] > 0)]
        return dict(zip(order.tolist(), weights.mean(axis=0)[order].tolist(), strict=True))
    distance = np.fmin.reduce([_distances(each) for each in fitted])
    return dict.fromkeys(np.argsort(distance, kind="stable")[:MAX_DONORS_LEFT_OUT].tolist())


def _distances(fitted: NamedPaths) -> Floats:
    """From each donor to the treated units' mean path, before treatment."""
    targets = fitted.cohort.targets.T
    mean_path = row_means(targets, np.isfinite(targets))
    return row_rms(fitted.cohort.donors[:, : len(mean_path)] - mean_path)


def _fit_without(fitter: Fitter, panel: Panel, donor: int, weight: float | None) -> DonorLeftOut:
    smaller = without_units(panel, [donor])
    fitter.options.check_fits(smaller, fitter.run.study)
    listed = panel.assignment.is_treated.sum() <= MAX_UNITS_LISTED
    effects, units = [], []
    for cohort, block in cohorts_of(smaller):
        paths = fitter.fit(cohort).prediction.counterfactual
        gap = smaller.outcome[block.targets] - paths
        gap[~smaller.assignment.treated[block.targets]] = np.nan
        effects.append(gap[np.isfinite(gap)])
        if listed:
            atts = nullable(row_means(gap, np.isfinite(gap)))
            refits = sorted(zip(cohort.target_names, atts, paths.tolist(), strict=True))
            units += [Refit(unit=unit, att=att, counterfactual=path) for unit, att, path in refits]
    cells = np.concatenate(effects)
    return DonorLeftOut(
        donor=panel.units[donor],
        weight=weight,
        att=float(cells.mean()) if len(cells) else None,
        units=units if listed else None,
    )
