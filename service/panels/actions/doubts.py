"""Looks in a panel of actions for totals among the units, and for a partly reported last period."""

import numpy as np

from service.panels.actions.building import ActionPanel
from service.panels.grid.assignment import Assignment
from service.panels.grid.panel import Panel
from service.panels.grid.traits import Traits
from service.panels.records import Records
from service.panels.warnings.aggregates import aggregate_donors
from service.panels.warnings.incomplete import incomplete_periods
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec


def doubts_about(
    panel: ActionPanel, records: Records, spec: PanelSpec, *, asks_about_the_end: bool
) -> list[Notice]:
    """None where an earlier fit is applied, which reads no later outcome and has its own donors."""
    if panel.history is None:
        return []
    outcome = np.hstack([panel.features[:, len(panel.covariates) :], panel.history.outcome])
    opening = [period for period in panel.feature_periods if period not in panel.unseen]

    def as_donors(units: tuple[str, ...], series: Floats) -> Panel:
        untreated = Assignment.of(np.zeros(series.shape, dtype=bool))
        periods = (*opening, *panel.periods)
        return Panel(units, periods, series, untreated, {}, Traits.plain(len(units)))

    notices = aggregate_donors(as_donors(panel.units, outcome), spec)
    if asks_about_the_end and panel.periods[-1] not in panel.unseen:
        # Any other unit's fall may be an action's effect, and one unit among many moves nothing.
        stayed = (panel.history.actions == panel.control[len(panel.feature_periods) :]).all(axis=1)
        usual = outcome[stayed].mean(axis=0, keepdims=True)
        notices += incomplete_periods(as_donors(("control",), usual), records, spec)
    return notices
