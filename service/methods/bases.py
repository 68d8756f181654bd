"""Settles what a study's intervals rest on."""

import numpy as np

from service.panels.grid.panel import Panel
from service.schemas.problems import InvalidInput
from service.schemas.study import BasisName, InferenceSpec

# With fewer, the spread among the treated says less than placebos do.
LEAST_CLUSTERS = 8
POINTER = "/inference/basis"


def treated_clusters(panel: Panel) -> int:
    return len(np.unique(panel.traits.clusters[panel.assignment.is_treated]))


def settle_basis(
    method: str, offered: tuple[BasisName, ...], panel: Panel, inference: InferenceSpec
) -> BasisName:
    """The basis that was asked for, or else the first of those offered that the design allows."""
    asked = "donors" if inference.calibration == "rank" else inference.basis
    clusters = treated_clusters(panel)
    if asked is None:
        return next(name for name in offered if name != "units" or clusters >= LEAST_CLUSTERS)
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
