"""The blips of the actions that units have really taken, which differ from unit to unit."""

from collections.abc import Iterable

import numpy as np

from service.wording import name_some
from workers.estimators.blips.model import Model, NotIdentified
from workers.kernels.blips.answers import Share


class OwnActions:
    """Gathers them for the outcomes in `ends`, and notes the units for which one is unknown."""

    def __init__(self, model: Model, ends: range) -> None:
        self._model, self._ends = model, ends
        self._reason = ""
        self.everyone = np.arange(len(model.design))
        self.answered = np.ones(len(model.design), dtype=bool)

    def shares(self, periods: Iterable[int], *, subtracted: bool = False) -> list[Share]:
        model, shares = self._model, []
        for period in sorted(periods):
            assert model.panel.taken is not None
            taken = model.panel.taken[:, period]
            for action in np.setdiff1d(taken, model.panel.control_in(period)).tolist():
                units, step = (
                    np.flatnonzero(taken == action),
                    model.step(period, action, self._ends),
                )
                try:
                    contrast = model.contrast([], step) if subtracted else model.contrast(step)
                    shares.append(Share(units, contrast))
                except NotIdentified as reason:
                    self.answered[units] = False
                    self._reason = self._reason or str(reason)
        return shares

    @property
    def reason(self) -> str | None:
        """Why some units have no answer. A mean of the others would select on their actions."""
        if self.answered.all():
            return None
        units = [self._model.panel.units[row] for row in np.flatnonzero(~self.answered)]
        return f"The own actions of {name_some(units)} have an unknown effect. {self._reason}"
