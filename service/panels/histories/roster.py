"""The units that SyncTwin works on: a request's own, and those borrowed from earlier jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from service.panels.histories.clocks import CONTROL, Starts
from service.panels.records import Records
from service.schemas.base import Floats, Ints, Mask


@dataclass(frozen=True)
class Roster:
    records: Records
    starts: Starts
    missing: NDArray[np.str_]
    """(N,) the `panel.missing` of the job that brought each unit."""
    stored: Mask
    """(N,) whether the unit comes from an earlier job. Such units serve only as donors."""

    def only(self, kept: Mask) -> "Roster":
        records, starts = self.records, self.starts
        rows = kept[records.unit_codes]
        records = with_rows(
            records,
            list(compress(records.units, kept)),
            (np.cumsum(kept) - 1)[records.unit_codes[rows]],
            table_of(records)[rows],
        )
        starts = starts._replace(positions=starts.positions[kept], arms=starts.arms[kept])
        return Roster(records, starts, self.missing[kept], self.stored[kept])

    def joined(self, earlier: "Roster") -> "Roster":
        """With an earlier job's units after its own. Arms of the same name are one arm."""
        own, other = self.records, earlier.records
        records = with_rows(
            own,
            own.units + other.units,
            np.append(own.unit_codes, other.unit_codes + len(own.units)),
            np.vstack([table_of(own), table_of(other)]),
        )
        names = tuple(dict.fromkeys(self.starts.arm_names + earlier.starts.arm_names))
        # The code of a control, -1, picks the last entry.
        renumbered = np.array([*map(names.index, earlier.starts.arm_names), CONTROL])
        starts = self.starts._replace(
            positions=np.append(self.starts.positions, earlier.starts.positions),
            arms=np.append(self.starts.arms, renumbered[earlier.starts.arms]),
            arm_names=names,
            common=self.starts.common if self.starts.arm_names else earlier.starts.common,
        )
        stored = np.append(self.stored, np.ones(len(other.units), bool))
        return Roster(records, starts, np.append(self.missing, earlier.missing), stored)


def table_of(records: Records) -> Floats:
    """(R, 1 + D): each row's time on the line of `positions`, its outcome and its covariates."""
    times = records.positions[records.period_codes]
    return np.column_stack([times, records.outcome, *records.covariates.values()])


def with_rows(records: Records, units: Sequence[str], codes: Ints, table: Floats) -> Records:
    """The same columns with other rows, given in order and as `table_of` gives them."""
    positions = np.unique(table[:, 0])
    return replace(
        records,
        units=tuple(units),
        periods=records.scale.labels(positions),
        positions=positions,
        unit_codes=codes.astype(np.int32),
        period_codes=positions.searchsorted(table[:, 0]).astype(np.int32),
        outcome=table[:, 1].copy(),
        covariates=dict(zip(records.covariates, table[:, 2:].T, strict=True)),
        treatment=None,
        index_time=None,
        first_treated=None,
    )
