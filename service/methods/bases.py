"""Settles what a study's intervals rest on, and warns of designs that they do not allow for."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from service.panels.grid.assignment import NEVER
from service.panels.grid.panel import Panel
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput
from service.schemas.study import BasisName, InferenceSpec
from service.wording import counted

# With fewer, the spread among the treated says less than placebos do.
LEAST_CLUSTERS = 8
# For fewer treated units than this, each with so many donors, placebo groups are as narrow. They
# also read no treated outcome, so that no effect can widen them.
MANY_TREATED, DONORS_EACH = 20, 3
NORMAL_AT_1_PERCENT = 2.576
# Among thousands of units, a weaker order would be significant and yet harmless.
LEAST_ORDER = 0.2
POINTER = "/inference/basis"


def treated_clusters(panel: Panel) -> int:
    return len(np.unique(panel.traits.clusters[panel.assignment.is_treated]))


def settle_basis(
    method: str,
    offered: tuple[BasisName, ...],
    panel: Panel,
    inference: InferenceSpec,
    predicts_every_donor: bool,
) -> BasisName:
    """The basis that was asked for, or else the one that suits the design."""
    asked = "donors" if inference.calibration == "rank" else inference.basis
    clusters = treated_clusters(panel)
    if asked is None:
        is_known = predicts_every_donor or panel.assignment.is_donor.sum() <= inference.max_placebos
        if "units" in offered and _suits_units(panel, offered[0] == "units", is_known):
            return "units"
        return next(name for name in offered if name != "units")
    if asked not in offered:
        raise InvalidInput(
            f"{method} does not offer the basis `{asked}`, but {' and '.join(offered)}. Leave out "
            "inference.basis and inference.calibration, or choose another method.",
            POINTER if inference.basis else "/inference/calibration",
        )
    if asked == "units" and clusters < 2:
        raise InvalidInput(
            "The basis `units` rests on the spread among the treated units, or their clusters, and "
            "there is only one. Leave out inference.basis.",
            POINTER,
        )
    return asked


def _suits_units(panel: Panel, is_preferred: bool, knows_donors: bool) -> bool:
    clusters, treated = treated_clusters(panel), panel.assignment.is_treated.sum()
    if 1 < clusters < treated:  # A wide interval is better than one that ignores the clusters.
        return True
    if clusters < LEAST_CLUSTERS or not knows_donors:
        return False
    has_pairs = len(np.unique(panel.traits.clusters)) < len(panel.units)
    has_few_donors = panel.assignment.is_donor.sum() < DONORS_EACH * treated
    return bool(is_preferred or has_pairs or has_few_donors or treated >= MANY_TREATED)


def design_warnings(panel: Panel, inference: InferenceSpec) -> Iterator[Notice]:
    """What the settled basis does not allow for."""
    if inference.method == "none":
        return
    clusters, treated = treated_clusters(panel), panel.assignment.is_treated.sum()
    if clusters < treated and (inference.basis == "donors" or inference.horizon):
        remedy = (
            "Use the basis `units`, with `auto` or `did` and without inference.horizon, or give"
            if clusters > 1
            else "Give"
        )
        message = (
            f"The {treated:,} treated units lie in {counted(clusters, 'cluster')}, but placebos "
            f"take them for independent, so the intervals may be far too narrow. {remedy} the "
            "clusters' column as panel.unit, with panel.aggregate."
        )
        yield Notice(code="clusters_ignored", message=message)
    if abs(order := _order_of_size(panel)) > LEAST_ORDER:
        message = (
            f"{'Larger' if order < 0 else 'Smaller'} units start earlier (Spearman's correlation "
            f"of start and size is {order:.2f}). Their donors are then unlike them, and the "
            "intervals may be too narrow, even if `backdate` finds nothing. If units grow in "
            "proportion, use panel.per or the transform `log`."
        )
        yield Notice(code="starts_follow_size", message=message)


def _order_of_size(panel: Panel) -> float:
    """In a rollout, the rank correlation of start and early outcome; 0 unless p < 0.01."""
    starts, periods = panel.assignment.first_masked, len(panel.periods)
    later = np.unique(starts[starts > 0])
    if len(later) < 2:
        return 0.0
    early = panel.outcome[:, : later[0]]
    kept = np.isfinite(early).any(axis=1) & (starts != 0)
    table = pl.DataFrame(
        {
            "start": np.where(starts == NEVER, periods, starts)[kept],
            "size": np.nanmean(early[kept], axis=1),
        }
    )
    order = table.select(pl.corr("start", "size", method="spearman")).item() or 0.0
    return order if order**2 * (len(table) - 1) > NORMAL_AT_1_PERCENT**2 else 0.0
