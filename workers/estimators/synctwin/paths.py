"""Units' outcomes beside those of their twins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from service.panels.histories.building import Histories
from service.panels.histories.clocks import CONTROL, SLACK
from service.schemas.base import Floats, Ints, Mask
from service.schemas.results.synctwin import Sparsity, TwinDiagnostics
from workers.context import Monitor
from workers.inference.paths import divide
from workers.kernels.synctwin.curves import Curves
from workers.kernels.synctwin.matching import Twin

MATCHED_WEIGHT = 0.05


def outcome_curves(histories: Histories, rows: Mask | bool = True) -> Curves:
    """The outcomes in these rows as they were measured, never as they were filled."""
    records = histories.records
    rows = rows & ~np.isnan(records.outcome)
    units = records.unit_codes[rows].astype(np.int64)
    return Curves(units, histories.times[rows], records.outcome[rows], len(records.units))


def later_curves(histories: Histories) -> Curves:
    """For reading outcomes after the start. A treated donor's are never joined across it."""
    return outcome_curves(histories, _untreated(histories) | (histories.times >= 0))


def _untreated(histories: Histories) -> Mask:
    rows: Mask = histories.starts.arms[histories.records.unit_codes] == CONTROL
    return rows


@dataclass(frozen=True)
class TwinPaths:
    """The C reported rows of k units, each unit's together and in order."""

    histories: Histories
    units: Ints
    """(k,)"""
    twins: Sequence[Twin]
    rows: Ints
    """(C,) rows of `histories`."""
    owners: Ints
    """(C,) positions in `units`."""
    observed: Floats
    counterfactual: Floats
    """(C,) the twin's outcome; NaN before most of its donors have a history."""
    replicates: Floats | None = None
    """(K, C) if it was corrected: the counterfactual without each of K folds of the donors."""

    @cached_property
    def times(self) -> Floats:
        return self.histories.times[self.rows]

    @cached_property
    def gaps(self) -> Floats:
        return self.observed - self.counterfactual

    @cached_property
    def before(self) -> Mask:
        """(C,) the cells before the start that have a gap."""
        return np.isfinite(self.gaps) & (self.times < 0)

    @cached_property
    def after(self) -> Mask:
        return np.isfinite(self.gaps) & (self.times >= 0)

    @cached_property
    def cells(self) -> list[slice]:
        """Each unit's cells."""
        edges = np.searchsorted(self.owners, np.arange(len(self.units) + 1)).tolist()
        return list(map(slice, edges, edges[1:]))

    @cached_property
    def later_cells(self) -> list[slice]:
        """Each unit's cells from its start on."""
        earlier = self.counts(self.times < 0).tolist()
        return [slice(own.start + n, own.stop) for own, n in zip(self.cells, earlier, strict=True)]

    @cached_property
    def distances(self) -> Floats:
        return np.array([twin.distance for twin in self.twins])

    @cached_property
    def weights(self) -> csr_array:
        """(k, N)"""
        edges = np.cumsum([0, *(len(twin.donors) for twin in self.twins)])
        values = np.concatenate([twin.weights for twin in self.twins])
        columns = np.concatenate([twin.donors for twin in self.twins])
        shape = len(self.units), len(self.histories.records.units)
        return csr_array((values, columns, edges), shape=shape)

    def counts(self, cells: Mask) -> Ints:
        return np.bincount(self.owners[cells], minlength=len(self.units))

    def means(self, values: Floats, cells: Mask) -> Floats:
        """(k,) each unit's mean over these cells; NaN if it has none."""
        totals = np.bincount(self.owners[cells], values[cells], len(self.units))
        return divide(totals.astype(np.float64), self.counts(cells))

    def named_weights(self, index: int) -> dict[str, float]:
        twin, names = self.twins[index], self.histories.records.units
        return dict(zip(map(names.__getitem__, twin.donors), twin.weights.tolist(), strict=True))

    def diagnostics(self, tolerance: float | None) -> list[TwinDiagnostics]:
        mismatches = self.means(abs(self.gaps), self.before).tolist()
        return [
            TwinDiagnostics(
                representation_distance=twin.distance,
                outcome_distance=mismatch if steps else None,
                steps_compared=steps,
                trusted=None if tolerance is None else mismatch <= tolerance,
                sparsity=sparsity([twin]),
            )
            for twin, mismatch, steps in zip(
                self.twins, mismatches, self.counts(self.before).tolist(), strict=True
            )
        ]


def sparsity(twins: Sequence[Twin]) -> Sparsity:
    weights = np.concatenate([twin.weights for twin in twins])
    return Sparsity(
        gini=float(weights @ (1 - weights)) / len(twins),
        entropy=float(entr(weights).sum()) / len(twins),
        matched=int((weights > MATCHED_WEIGHT).sum()) / len(twins),
    )


def trace_twins(
    histories: Histories, units: Ints, twins: Sequence[Twin], monitor: Monitor
) -> TwinPaths:
    """Apply each twin's weights to its donors' outcomes, read at the unit's own times."""
    unit_codes = histories.records.unit_codes
    earlier = outcome_curves(histories, _untreated(histories) | (histories.times < 0))
    later = later_curves(histories)
    rows = np.flatnonzero(histories.reported & np.isin(unit_codes, units))
    owners = np.searchsorted(units, unit_codes[rows])
    observed = histories.records.outcome[rows]
    paths = TwinPaths(histories, units, twins, rows, owners, observed, np.empty(len(rows)))
    for twin, cells in zip(twins, paths.cells, strict=True):
        monitor.checkpoint()
        before, after = np.split(paths.times[cells], [np.searchsorted(paths.times[cells], 0)])
        first = earlier.first[twin.donors]
        begun = twin.weights @ (first[:, None] <= before + (1 + SLACK) * histories.step)
        history = divide(
            twin.weights @ np.nan_to_num(earlier.at(twin.donors, before)),
            np.where(begun > 0.5, twin.weights @ np.isfinite(first), 0),
        )
        paths.counterfactual[cells] = np.append(
            history, twin.weights @ later.at(twin.donors, after)
        )
    return paths
