"""Finds one treated period that carries the effect, as a typo or a night in cents would."""

from typing import NamedTuple

import numpy as np

from service.schemas.base import Notice
from service.schemas.warnings import Severity
from service.wording import listing, quoted
from workers.inference.paths import divide
from workers.study.answers import MATERIAL_SHARE, Answer, figure, width
from workers.study.placebos import NamedPaths

# A period stands alone beyond so many times the others' distance from the median effect, and the
# gap's largest recent change. So an effect that lasts is never odd, however large it is.
ALONE, RECENT = 3.0, 28
LEAST_TREATED_PERIODS = 3


class Spike(NamedTuple):
    cell: str
    """The period, and the unit that adds most to it."""
    effect: float
    weight: float


def check_spikes(answer: Answer) -> list[Notice]:
    """Nothing is left out, since an effect may really last for one period."""
    spikes = [spike for cohort in answer.fitted if (spike := _spike(cohort))]
    att, look = answer.result.att, answer.result.look
    if not spikes or att.estimate is None:
        return []
    total = sum(cohort.votes.sum() for cohort in answer.fitted)
    rest = att.estimate * total - sum(each.effect * each.weight for each in spikes)
    without = float(rest / (total - sum(each.weight for each in spikes)))
    if abs(att.estimate - without) <= MATERIAL_SHARE * width(att):  # False without an interval.
        return []
    message = (
        f"The effect in one period is far from all others, most of all for "
        f"{listing((each.cell for each in spikes), len(spikes))}. The mean effect is "
        f"{figure(att.estimate)} with that period, and {figure(without)} without. If its data are "
        "right, the answer stands."
    )
    # An experiment that has been stopped cannot be taken up again once the data are mended.
    could_stop = look is not None and look.number < look.horizon
    severity: Severity = "serious" if could_stop else "caution"
    return [Notice(code="odd_treated_period", message=message, severity=severity)]


def _spike(cohort: NamedPaths) -> Spike | None:
    parts = cohort.traits.weights[:, None] * np.where(cohort.seen, cohort.errors.gap, 0)
    weights = cohort.traits.weights @ cohort.seen
    means = divide(parts.sum(axis=0), weights)
    treated = np.flatnonzero(cohort.is_post & (weights > 0))
    if len(treated) < LEAST_TREATED_PERIODS:
        return None
    offsets = means[treated] - np.median(means[treated])
    second, first = np.argsort(np.abs(offsets))[-2:]
    changes = np.abs(np.diff(means[: cohort.fitted_periods][-RECENT:]))
    usual = np.fmax.reduce(changes, initial=abs(offsets[second]))
    if abs(offsets[first]) <= ALONE * usual + cohort.resolution:
        return None
    period = treated[first]
    unit = cohort.units[np.argmax(parts[:, period] * np.sign(offsets[first]))]
    cell = f"{quoted(unit)} in {cohort.panel.periods[period]}"
    return Spike(cell, means[period], weights[period])
