"""Says which treated cells a study cannot estimate, and why."""

import numpy as np

from service.panels.grid.assignment import run_lengths
from service.panels.grid.blocks import Block, covered_cells
from service.panels.grid.panel import Panel
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.wording import counted, name_some


def cells_left_out(panel: Panel, blocks: list[Block], reasons: list[InvalidInput]) -> list[Notice]:
    """`reasons` say why the method refused the blocks that are not among these."""
    assignment, seen = panel.assignment, np.isfinite(panel.outcome)
    wanted = assignment.treated & seen
    lost = wanted & ~covered_cells(assignment, blocks)
    unseen = assignment.is_treated & ~wanted.any(axis=1)
    if not (lost.any() or unseen.any()):
        return []
    no_past = run_lengths(~lost) < run_lengths(assignment.masked | ~seen)
    causes = {
        "have no untreated past": no_past & lost.any(axis=1),
        "have too few donors or pre-periods": ~no_past & lost.any(axis=1),
        "have no outcome while treated": unseen,
    }
    why = "; ".join(
        f"for {counted(int(rows.sum()), 'unit')} they {cause} ({name_some(panel.names(rows))})"
        for cause, rows in causes.items()
        if rows.any()
    )
    message = (
        f"The effects leave out {lost.sum():,} of {counted(int(wanted.sum()), 'treated cell')} "
        f"({lost.sum() / wanted.sum():.0%}), which cannot be estimated: {why}."
    )
    return [Notice(code="cells_left_out", message=" ".join([message, *map(str, reasons[:1])]))]


def nothing_to_compare(panel: Panel, spec: PanelSpec, method: str, least: int) -> InvalidInput:
    """The refusal of a design that has no block at all."""
    assignment, source = panel.assignment, pointer_to("panel", spec.source_of_treatment)
    treated = assignment.is_treated
    if (assignment.first_masked[treated] == 0).all():
        names = panel.names(treated)
        if assignment.first_treated.max() > 0:
            return InvalidInput(
                f"An anticipation of {counted(spec.anticipation, 'period')} leaves no pre-period "
                f"for {name_some(names)}. Lower it, or add earlier periods.",
                "/panel/anticipation",
            )
        return InvalidInput(
            f"There is no pre-period for {name_some(names)}: the treatment starts in the first "
            f"period, {panel.periods[0]}. Add earlier periods or correct the start. A treatment "
            "column must be 0 until the treatment starts.",
            pointer_to("panel", "treated", names[0])
            if names[0] in (spec.treated or {})
            else source,
        )
    if treated.all():
        remedy = (
            "Set panel.comparison to `not_yet_treated`"
            if spec.comparison == "never_treated" and np.ptp(assignment.first_masked)
            else "Too few start later than the others. Use the method `series`, which needs none"
        )
        return InvalidInput(
            f"Every unit is treated, which leaves no donor. {remedy}, or add untreated units.",
            source,
        )
    return InvalidInput(
        f"{method} needs at least {counted(least, 'donor')} with outcomes before and after a "
        "start, and a treated unit with both. Add donors or data, or choose another method.",
        "/panel/unit",
    )
