"""Cuts an assignment into the fits that a study needs."""

from typing import NamedTuple

import numpy as np

from service.panels.grid.assignment import Assignment
from service.schemas.base import Ints


class Block(NamedTuple):
    """One fit: the targets are fitted before `start`, and predicted from the donors after it."""

    targets: Ints
    donors: Ints
    start: int


def cut_blocks(assignment: Assignment) -> list[Block]:
    """One block for the units that are first masked in each period, earliest first."""
    starts, donors = assignment.first_masked, np.flatnonzero(assignment.is_donor)
    return [
        Block(np.flatnonzero((starts == start) & assignment.is_treated), donors, start)
        for start in np.unique(starts[assignment.is_treated]).tolist()
    ]
