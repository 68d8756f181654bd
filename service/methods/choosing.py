"""The rule by which edition 3 of `auto` chooses a method.

It reads nothing that grows as periods are added, so a running experiment keeps its method.
"""

import numpy as np

from service.panels.grid.panel import Panel
from service.schemas.results.auto import AutoModel, MethodChoice
from service.schemas.results.effects import CohortParameters
from service.schemas.study import InferenceSpec
from service.wording import counted

# With this many treated units, and at most this many pre-periods, `did` beats kriging.
MANY_UNITS, FEW_PERIODS = 100, 4
# `series` is taken below each number of donors, if there are this many pre-periods.
PERIODS_FOR_SERIES = {1: 0, 5: 6, 12: 24}


def choose_method(
    panel: Panel, inference: InferenceSpec, learned: CohortParameters | None
) -> MethodChoice:
    if learned is not None:
        models = [each.model for each in learned.cohorts if isinstance(each.model, AutoModel)]
        methods = {model.members[0].method for model in models}
        method = methods.pop() if methods in ({"series"}, {"did"}) else "kriging"
        return MethodChoice(method=method, reason="The earlier job chose it.")
    basis = "donors" if inference.calibration == "rank" else inference.basis
    if basis == "history":
        return MethodChoice(method="series", reason="Only it offers the basis `history`.")

    assignment = panel.assignment
    starts = assignment.first_masked[assignment.is_treated]
    seen = np.isfinite(panel.outcome[assignment.is_treated])
    histories = (seen & (np.arange(seen.shape[1]) < starts[:, None])).sum(axis=1)
    # A unit without a past is left out of the study, so it has no say.
    starts, histories = starts[histories > 0], np.sort(histories[histories > 0])
    periods = int(histories[len(histories) // 2]) if len(histories) else 0
    donors, has_one_start = int(assignment.is_donor.sum()), len(set(starts.tolist())) == 1
    past = counted(periods, "pre-period")

    is_short = periods == 1 or (periods <= FEW_PERIODS and len(starts) >= MANY_UNITS)
    if is_short and (donors or not has_one_start):
        reason = f"Most treated units have at most {past}, too few to learn which donors are alike."
        return MethodChoice(method="did", reason=reason)
    has_few_donors = any(
        donors < most and periods >= least for most, least in PERIODS_FOR_SERIES.items()
    )
    if has_one_start and has_few_donors and basis is None:
        reason = (
            f"With {counted(donors, 'control')} and {past}, the unit's own history tells more "
            "about the error than placebos do."
        )
        return MethodChoice(method="series", reason=reason)
    if has_one_start:
        reason = f"With {counted(donors, 'donor')} and {past}, the donors are the best guide."
    else:
        reason = "Units start at different times, so each start is predicted from untreated units."
    return MethodChoice(method="kriging", reason=reason)
