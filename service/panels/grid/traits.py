"""What a design says about each unit, apart from when it is treated."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from service.panels.grid.assignment import Places
from service.schemas.base import Floats, Ints


@dataclass(frozen=True)
class Traits:
    """Each (N,)."""

    ids: Ints
    """A number that a unit keeps in every part and variant of its panel."""
    clusters: Ints
    """Shared by the units that were assigned together. By default each is on its own."""
    weights: Floats
    """Each unit's say in a mean effect."""
    groups: NDArray[np.object_]
    """The name of each treated unit's group, or None."""

    @classmethod
    def plain(cls, units: int) -> "Traits":
        return cls(np.arange(units), np.arange(units), np.ones(units), np.full(units, None))

    def renumbered(self) -> "Traits":
        """Number the units and the clusters in their present order, so that names decide no sum."""
        _, firsts, clusters = np.unique(self.clusters, return_index=True, return_inverse=True)
        ranks = firsts.argsort().argsort()
        return replace(self, ids=np.arange(len(self.ids)), clusters=ranks[clusters])

    def part(self, rows: Places) -> "Traits":
        return Traits(self.ids[rows], self.clusters[rows], self.weights[rows], self.groups[rows])
