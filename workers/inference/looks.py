"""Intervals that hold many times at once: at every look up to a horizon, or in every period.

Both rank the treated unit among its placebos' largest scores, after dividing each column of
scores by its mean so that no period or look outweighs the others.
"""

from collections.abc import Sequence

import numpy as np

from service.schemas.base import Floats, Notice
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Look, Totals
from service.wording import counted
from workers.inference.calibration import Margins, calibrate, estimates, widest
from workers.inference.paths import Errors, divide

# The boundary is (horizon / look) ** SHAPE: 0 would be Pocock's, and 0.5 O'Brien and Fleming's.
SHAPE = 0.3
# Stands in for a smaller mean score, as where every placebo is predicted exactly.
LEAST_MEAN_SCORE = 0.01


def sequential_estimate(
    treated: Errors,
    placebos: Errors,
    rehearsals: Sequence[Errors],
    level: float,
    resolution: float = 0.0,
) -> Estimate:
    """The mean gap after h periods, with an interval that holds at every look up to H.

    All are running means: the treated unit's (1, h), its placebos' (m, h), and the placebos' in
    each rehearsal (m, H), a study backdated so that it ends before the start. The critical value
    is the rehearsals', or the live placebos' if they have already strayed further.
    """
    horizon, look = rehearsals[0].gap.shape[1], treated.gap.shape[1]
    boundary = (horizon / np.arange(1, horizon + 1)) ** SHAPE
    live, usual = _peaks(placebos.scores, boundary[:look])
    rehearsed = np.concatenate([_peaks(each.scores, boundary)[0] for each in rehearsals])
    effect = treated.gap[:, -1:]
    scale = boundary[look - 1] * usual[-1] * np.sqrt(treated.squared_scale[:, -1:])
    found = [
        calibrate(effect, scale, peaks[:, None], level, resolution=resolution)
        for peaks in (live, rehearsed)
    ]
    return estimates(effect[0], Margins(*np.array(widest(effect, found))[:, 0]))[0]


def simultaneous_margins(
    value: Floats,
    scale: Floats,
    scores: Floats,
    level: float,
    *,
    centre: Floats | float = 0.0,
    resolution: float = 0.0,
) -> Margins:
    """As `calibrate`, but each row's margins hold in all its columns at once."""
    peaks, usual = _peaks(scores)
    in_every_column = np.broadcast_to(peaks[:, None], scores.shape)
    return calibrate(
        value, scale * usual, in_every_column, level, centre=centre, resolution=resolution
    )


def _peaks(scores: Floats, boundary: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """(m,) each placebo's largest score over the others' mean, and (L,) the mean of them all."""
    seen = np.isfinite(scores)
    count, total = seen.sum(axis=0), np.where(seen, scores, 0.0).sum(axis=0)
    others = np.maximum(divide(total - scores, count - 1), LEAST_MEAN_SCORE)
    peaks = np.fmax.reduce(scores / others / boundary, axis=1)
    return peaks, np.maximum(divide(total, count), LEAST_MEAN_SCORE)


def look_of(
    number: int,
    horizon: int,
    sequential: Estimate | None,
    relative: Estimate | None,
    totals: Totals | None = None,
) -> Look:
    found = (
        sequential is not None
        and sequential.lower is not None
        and sequential.upper is not None
        and not sequential.lower <= 0 <= sequential.upper
    )
    return Look(
        number=number,
        horizon=horizon,
        may_stop=found or number >= horizon,
        relative_effect=relative,
        **dict(totals or Totals()),
    )


def past_horizon(number: int, horizon: int) -> Notice:
    return Notice(
        code="past_horizon",
        message=f"The data has {counted(number, 'treated period')}, and inference.horizon planned "
        f"{horizon}. The interval is therefore right for a single look only. For the planned "
        "test's answer, set panel.end to the last period of the horizon.",
    )
