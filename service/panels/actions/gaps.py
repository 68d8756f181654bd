"""Applies `panel.missing` to a panel of actions."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from service.panels.records import Records
from service.schemas.base import Floats, Ints, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import FieldError, InvalidInput
from service.wording import counted, listing, quoted


class Gaps:
    """Fills or drops as the request says, and gathers all that is missing into one refusal."""

    def __init__(self, records: Records, spec: PanelSpec) -> None:
        self._records = records
        self._policy = spec.missing
        self._filled = 0
        self._gaps: list[FieldError] = []
        self._notices: list[Notice] = []
        self.kept: Mask = np.ones(len(records.units), dtype=bool)
        """The units with no gap."""

    def covariates(self, names: Sequence[str], acted: Mask | None = None) -> Floats:
        """(N, len(names)) each unit's first value. `acted` (R,) is true once it left control."""
        records = self._records
        starts = np.searchsorted(records.unit_codes, np.arange(len(records.units)))
        values = np.empty((len(starts), len(names)))
        for column, name in enumerate(names):
            cells = records.covariates[name]
            rows = np.where(np.isnan(cells), len(cells), np.arange(len(cells)))
            first = np.minimum.reduceat(rows, starts)
            values[:, column] = np.append(cells, np.nan)[first]
            if (missing := np.isnan(values[:, column])).any():
                cause = f"The covariate {quoted(name)} is missing for {self._name(missing)}."
                self._note(missing, cause, "/panel/covariates")
            varies = np.fmin.reduceat(cells, starts) < np.fmax.reduceat(cells, starts)
            if varies.any():
                late = varies & (False if acted is None else np.append(acted, False)[first])
                self._warn_of_change(name, varies, late)
        return values

    def note_cells(self, missing: Mask, what: str, pointer: str) -> None:
        """Take note of the `missing` cells, which are (N, every period of the records)."""
        if missing.any():
            cause = (
                f"The {what} is missing for {self._records.describe_cells(*np.nonzero(missing))}."
            )
            if self._policy == "interpolate":
                cause += " Only outcomes from before any unit leaves control can be interpolated."
            self._note(np.asarray(missing.any(axis=1)), cause, pointer)

    def refuse(self, before: Sequence[FieldError] = (), after: Sequence[FieldError] = ()) -> None:
        """Raise if there are gaps that may not be dropped, or other faults to name around them."""
        errors, left = self._gaps, int(self.kept.sum())
        if errors or not left:
            mend = (
                f"Fill these gaps in, or set panel.missing to drop_units, which keeps {left:,} of "
                f"{counted(len(self.kept), 'unit')}."
                if left
                else "Every unit has a missing value, so drop_units leaves none. Fill the gaps in, "
                "or narrow the periods with panel.start and panel.end."
            )
            errors = [*errors, FieldError(pointer="/panel/missing", detail=mend)]
        if errors := [*before, *errors, *after]:
            raise InvalidInput(" ".join(error.detail for error in errors), errors=errors)

    def fill(self, outcome: Floats, columns: Ints) -> Floats:
        """Interpolate, if asked, among these periods alone, so that no action's effect leaks in."""
        if self._policy != "interpolate":
            return outcome
        filled, missing = outcome.copy(), np.isnan(outcome)
        times = self._records.positions[columns]
        for unit in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
            gap = missing[unit]
            filled[unit, gap] = np.interp(times[gap], times[~gap], outcome[unit, ~gap])
            self._filled += int(gap.sum())
        return filled

    def units(self) -> tuple[str, ...]:
        return tuple(compress(self._records.units, self.kept))

    def warnings(self) -> tuple[Notice, ...]:
        notices = [*self._records.warnings, *self._notices]
        if self._filled:
            message = f"{self._filled:,} outcomes in the feature periods were interpolated."
            notices.append(Notice(code="interpolated_cells", message=message))
        if not self.kept.all():
            message = (
                f"Units with missing values were dropped: {self._name(~self.kept)}. This biases "
                "the estimates if what is missing depends on a unit's outcomes."
            )
            notices.append(Notice(code="dropped_units", message=message))
        return tuple(notices)

    def _note(self, units: Mask, cause: str, pointer: str) -> None:
        self.kept &= ~units
        if self._policy != "drop_units":
            self._gaps.append(FieldError(pointer=pointer, detail=cause))

    def _warn_of_change(self, name: str, varies: Mask, late: Mask) -> None:
        message = (
            f"The covariate {quoted(name)} changes over time for {self._name(varies)}. blips takes "
            "one value for each unit, so it uses the first."
        )
        if late.any():
            message += (
                f" For {counted(int(late.sum()), 'unit')} that is not from before they left "
                "control, which biases the estimates if actions move this covariate."
            )
        self._notices.append(Notice(code="changing_covariate", message=message))

    def _name(self, units: Mask) -> str:
        return listing(map(quoted, compress(self._records.units, units)), int(units.sum()))
