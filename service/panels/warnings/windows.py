"""Warns when a unit's mean of a covariate is taken over other periods than the donors' means."""

from collections.abc import Iterator, Sequence

import numpy as np

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Mask, Notice
from service.wording import listing, name_some, quoted

# A mean that its periods move by less than this share of the donors' spread is left in peace.
TOLERATED_SHIFT = 0.2
_ROUNDS = 5
_UNITS_NAMED = 3


def partial_windows(panel: Panel, blocks: Sequence[Block]) -> Iterator[Notice]:
    """One warning for each covariate or predictor. It is a note if only donors are concerned."""
    for name, cells in panel.covariates.items():
        found: dict[int, str] = {}
        if (np.isnan(cells) == np.isnan(cells[0])).all():
            continue
        for block in {block.start: block for block in blocks if len(block.donors)}.values():
            rows = np.append(block.targets, block.donors)
            values = cells[rows, : block.start]
            filled, is_donor = np.isfinite(values), np.arange(len(rows)) >= len(block.targets)
            usual = filled[is_donor].mean(axis=0) >= 0.5
            for place in np.flatnonzero(_is_shifted(values, filled, is_donor)):
                found.setdefault(int(rows[place]), _difference(panel, filled[place], usual))
        if not found:
            continue
        rows = np.array(sorted(found, key=lambda row: not panel.assignment.is_treated[row]))
        units = [f"{quoted(panel.units[row])} {found[row]}" for row in rows[:_UNITS_NAMED]]
        if others := panel.names(rows[_UNITS_NAMED:]):
            units.append(f"likewise {name_some(others)}")
        message = (
            f"{quoted(name)} changes over time, and is averaged over other periods for some units "
            f"than for most donors: {'; '.join(units)}. Their means are not comparable, which can "
            "bias the effect. Fill the values in, or use a predictor whose window all units share."
        )
        severity = "caution" if panel.assignment.is_treated[rows[0]] else "note"
        yield Notice(code="partial_window", message=message, severity=severity)


def _is_shifted(values: Floats, filled: Mask, is_donor: Mask) -> Mask:
    """Fit a level for each unit and period, and see how far each unit's periods move its mean."""
    known, course = np.where(filled, values, 0), np.zeros(values.shape[1])
    in_row, in_column = filled.sum(axis=1).clip(1), filled.sum(axis=0).clip(1)
    for _ in range(_ROUNDS):
        levels = (known.sum(axis=1) - filled @ course) / in_row
        course = (known.sum(axis=0) - levels @ filled) / in_column
    shifts = filled @ course / in_row
    # The floor keeps rounding errors out, where all units have the same constant.
    spread = max(levels[is_donor].std(), 1e-9 * np.abs(known).max())
    shifted: Mask = np.abs(shifts - np.median(shifts[is_donor])) > TOLERATED_SHIFT * spread
    return shifted


def _difference(panel: Panel, filled: Mask, usual: Mask) -> str:
    verb, periods = (
        ("lacks", usual & ~filled) if (usual & ~filled).any() else ("has", filled & ~usual)
    )
    places = np.flatnonzero(periods)
    return f"{verb} {listing((str(panel.periods[at]) for at in places), len(places))}"
