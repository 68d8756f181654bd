"""Finds donors that break from their past after the start, as by closing or a mistyped cell."""

from collections.abc import Iterable, Sequence

import numpy as np

from service.methods.variants import without_units
from service.schemas.base import Notice
from service.wording import counted, listing, quoted
from workers.context import Run
from workers.inference.contrasts import mean_effect
from workers.inference.donors import Donors
from workers.inference.influences import Influences
from workers.inference.paths import ROUNDING, divide, row_rms
from workers.inference.totals import judged
from workers.study.answers import (
    MATERIAL_SHARE,
    Answer,
    Variant,
    differ,
    distance,
    effect_cells,
    in_words,
    width,
)
from workers.study.placebos import NamedPaths

# A donor is suspect if its error grows this many times more than the median donor's, by a step or
# gradually. Sound donors drift too, and the intervals need their errors.
BY_A_STEP, GRADUALLY = 4.0, 25.0
# A step covers this share of the donor's largest gap in one period, and its own outcome moves
# this many times as far as in any earlier one.
STEP_SHARE, LEAP = 0.7, 1.5
# A suspect that has less reach is not worth a second fit.
LEAST_REACH = 0.1
# Among fewer, a break cannot be told from a shock that all units share.
LEAST_DONORS = 3
# Among fewer, the median error is too unsteady to judge by.
LEAST_PLACEBOS = 5
# A variant matters if its interval is at most this share as wide.
NARROWER = 0.8
# Among more, some are suspect by chance, and a second study is costly.
MANY_DONORS = 200


def check_donors(
    answer: Answer, variant: Variant, remedies: bool, run: Run
) -> tuple[Answer, list[Notice]]:
    """With `remedies`, the answer is the one without the broken donors. No treated outcome from
    after a start enters that choice."""
    panel = answer.panel
    donors = set(panel.names(panel.assignment.is_donor))
    broken = {unit: at for unit, at in suspects(answer.fitted).items() if unit in donors}
    if not broken or (len(donors) > MANY_DONORS and _pull_little(answer, broken)):
        return answer, []
    other = variant("donor break", without_units(panel, list(map(panel.units.index, broken))), 0)
    if other is None:
        return answer, []
    own_width, new_width = _blind_width(answer, run), _blind_width(other, run)
    if not (differ(answer, other, new_width) or new_width < NARROWER * own_width):
        return answer, []

    cells = (f"{quoted(unit)} in {panel.periods[at]}" for unit, at in broken.items())
    them = "it" if len(broken) == 1 else "them"
    message = (
        f"After the start, {counted(len(broken), 'donor')} broke from the past: "
        f"{listing(cells, len(broken))}. The mean effect is {in_words(answer)} with {them}, and "
        f"{in_words(other)} without. "
    )
    # In a rollout, the last cells may have too few donors without these.
    loses_cells = np.isnan(effect_cells(other)).sum() > np.isnan(effect_cells(answer)).sum()
    # What befell most donors may have befallen the treated units, and must not pass for an effect.
    if len(broken) > max(len(donors) / 2, 1):
        message += "They are most of the donors, so they stay. Check those periods for a fault."
    elif remedies and len(donors) >= LEAST_DONORS and not loses_cells:
        message += f"The result leaves {them} out."
        return other, [Notice(code="donor_break", message=message, severity="note")]
    else:
        message += f"Mend the data, or add {them} to panel.exclude."
    severity = "serious" if distance(answer, other) > own_width / 2 else "caution"
    return answer, [Notice(code="donor_break", message=message, severity=severity)]


def suspects(fitted: Sequence[NamedPaths]) -> dict[str, int]:
    """Each suspect donor and the period in which it broke, the clearest first."""
    found: dict[str, int] = {}
    treated = sum(len(cohort.rows) for cohort in fitted)
    for cohort in fitted:
        found |= cohort.history.breaks if cohort.history else {}
        start, gaps = cohort.fitted_periods, cohort.placebo_errors.gap
        before = np.hypot(row_rms(gaps[:, :start]), row_rms(np.diff(gaps[:, :start])))
        growth = divide(row_rms(gaps[:, start:]), before + cohort.resolution)
        if np.isfinite(growth).sum() < LEAST_PLACEBOS:
            continue
        usual = np.median(growth[np.isfinite(growth)])
        rows = np.flatnonzero(growth > BY_A_STEP * usual)
        for row in rows[np.argsort(-growth[rows])].tolist():
            is_break = growth[row] > GRADUALLY * usual or _has_step(cohort, row)
            if is_break and _reach(cohort, row, treated) > LEAST_REACH:
                sizes = np.nan_to_num(np.abs(gaps[row, start:]))
                period = start + int(np.argmax(sizes >= sizes.max() / 2))
                found.setdefault(cohort.placebo_units[row], period)
    return found


def _has_step(cohort: NamedPaths, row: int) -> bool:
    """Whether the gap opens at once, and the donor's own outcome leaps as it never did before."""
    start, gap = cohort.fitted_periods, cohort.placebo_errors.gap[row]
    steps, own = np.nan_to_num(np.abs(np.diff([gap, cohort.placebos.observed[row]])))
    is_sudden = steps[start - 1 :].max() > STEP_SHARE * np.nanmax(np.abs(gap[start:]))
    return bool(is_sudden and own[start - 1 :].max() > LEAP * own[: start - 1].max(initial=0))


def _reach(cohort: NamedPaths, row: int, treated: int) -> float:
    """A placebo's score over a usual large one, times its part in the answer. That is its weight,
    or the share of the placebo groups that hold it."""
    scores = cohort.placebo_errors.mean_over(cohort.is_post).scores[:, 0]
    part = min(treated / len(scores), 1.0)
    if cohort.weights is not None:
        own = cohort.weights[:, cohort.donor_names == cohort.placebo_units[row]]
        part = max(part, abs(own.mean()))
    if np.isnan(scores[row]):
        return 0.0
    return float(part * scores[row] / (np.nanquantile(scores, 0.8) + ROUNDING))


def _pull_little(answer: Answer, donors: Iterable[str]) -> bool:
    """Whether the basis `units` shows that these move `att` by little of all the donors' noise."""
    if answer.result.basis != "units":
        return False
    pulls, _ = Influences(mean_effect(answer.fitted)).as_donors()
    clusters = answer.panel.traits.clusters[list(map(answer.panel.units.index, donors))]
    return bool(np.abs(pulls[clusters]).sum() < MATERIAL_SHARE * np.linalg.norm(pulls))


def _blind_width(answer: Answer, run: Run) -> float:
    """Of the interval of `att`. The basis `units` reads treated outcomes, so placebos stand in."""
    if answer.result.basis != "units":
        return width(answer.result.att)
    return width(judged(Donors(run), mean_effect(answer.fitted))[0])
