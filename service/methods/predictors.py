"""Abadie's predictors for `sc`: means of columns over windows of periods.

Each becomes a covariate that is empty outside its window. A cohort takes its covariates' means
before its own start, so no window can read a treated period.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.schemas.base import Floats, Ints, Mask, Notice, Period, RequestModel, Text, omitted_at
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, LimitExceeded, pointer_to
from service.tables.labels import folded
from service.wording import listing, name_some, quoted

POINTER = "/estimator/predictors"


class Predictor(RequestModel):
    """A column's mean over a window of periods. Empty cells are skipped."""

    column: Text
    """The outcome or any other column of numbers. It need not be in `panel.covariates`."""
    start: Period | None = None
    """The first period; by default the panel's."""
    end: Period | None = None
    """The last period; by default the last before treatment."""
    importance: float | None = omitted_at(None, ge=0, le=1e6)
    """How much its squared, standardised mismatch counts. Give all or none; with all, there is no
    search."""

    @property
    def label(self) -> str:
        bounds = {"from": self.start, "to": self.end}
        window = " ".join(f"{word} {at}" for word, at in bounds.items() if at is not None)
        return f"{self.column} {window or 'before treatment'}"


@dataclass(frozen=True)
class Windows:
    """The periods that the request's windows hold, before any is cut at a cohort's start."""

    predictors: dict[str, frozenset[Period]]
    """By the predictor's label."""
    fit: frozenset[Period]
    importances: dict[str, float]
    """Empty if they are to be searched for."""


@dataclass(frozen=True, kw_only=True)
class PredictorPanel(Panel):
    """Its covariates are the predictors, by their labels."""

    windows: Windows

    def lost_by_backdating(self, start: int, true_start: int) -> list[Notice]:
        """A warning of the windows that an earlier start cuts short, or leaves with no value."""
        lost = []
        for label, cells in self.covariates.items():
            filled = np.asarray(np.isfinite(cells[:, :true_start]).any(axis=0))
            has_an_end = self.periods[-1] not in self.windows.predictors[label]
            if filled[start:].any() and (has_an_end or not filled[:start].any()):
                lost.append(f"{quoted(label)} is {'cut' if filled[:start].any() else 'left out'}")
        message = (
            f"The backdate check fits only the periods before {self.periods[start]}, so it matches "
            f"on less than the study does: {listing(lost, len(lost), '; ')}."
        )
        return [Notice(code="window_shortened", message=message)] if lost else []


def read_with_predictors(
    predictors: Sequence[Predictor], spec: PanelSpec, read: Callable[[PanelSpec], Records]
) -> Records:
    """Records whose covariates include the predictors' columns, apart from the outcome."""
    # A wide table's outcome is no column, and is matched in any spelling.
    spelling = folded if spec.layout == "wide" else str
    pointers: dict[str, str] = {}
    columns = list(spec.covariates)
    for place, predictor in enumerate(predictors):
        if spelling(predictor.column) != spelling(spec.outcome or ""):
            pointers[pointer_to("panel", "covariates", len(columns))] = f"{POINTER}/{place}/column"
            columns.append(predictor.column)
    if not spec.covariates:
        pointers["/panel/covariates"] = POINTER
    try:
        return read(spec.model_copy(update={"covariates": columns}))
    except InvalidInput as invalid:
        for error in invalid.errors:
            error.pointer = pointers.get(error.pointer, error.pointer)
        raise


def with_predictors(
    panel: Panel,
    records: Records,
    spec: PanelSpec,
    predictors: Sequence[Predictor],
    fit_bounds: tuple[Period | None, Period | None],
) -> PredictorPanel:
    if 8 * panel.outcome.size * len(predictors) > records.settings.max_unpacked_bytes:
        raise LimitExceeded(
            f"{panel.outcome.size:,} cells for each of {len(predictors)} predictors pass the "
            f"limit {records.settings.limit('max_unpacked_bytes')}. Use fewer predictors.",
            POINTER,
        )
    starts = panel.assignment.first_masked[panel.assignment.is_treated]
    timeline = _Timeline(records, starts.clip(1))
    names, unused = records.column_names, dict.fromkeys(panel.covariates)
    covariates: dict[str, Floats] = {}
    windows: dict[str, frozenset[Period]] = {}
    for place, predictor in enumerate(predictors):
        label, bounds = predictor.label, (predictor.start, predictor.end)
        within = timeline.window(quoted(label), bounds, f"{POINTER}/{place}/")
        for name in names.matches(predictor.column):
            unused.pop(name, None)
        if names.same(predictor.column, spec.outcome):
            values = panel.outcome
        else:
            values = panel.covariates[names.matches(predictor.column)[0]]
        covariates[label] = np.where(within, values, np.nan)
        if np.isnan(covariates[label][:, : max(starts.max(), 1)]).all():
            raise InvalidInput(
                f"The predictor {quoted(label)} has no value before treatment, for any unit. "
                "Move its window to periods in which the column is filled.",
                f"{POINTER}/{place}",
            )
        windows[label] = timeline.periods(within)
    fit = timeline.periods(timeline.window("the fit", fit_bounds, "/estimator/fit_"))
    notices = list(timeline.notices())
    if unused:
        message = f"sc matches on its predictors alone, and not on {name_some(list(unused))}."
        notices.append(Notice(code="unused_input", message=message))
    panel = replace(panel, covariates=covariates).noting(*notices)
    importances = {
        each.label: each.importance for each in predictors if each.importance is not None
    }
    return PredictorPanel(**vars(panel), windows=Windows(windows, fit, importances))


class _Timeline:
    """Finds the periods of windows, and notes those that some cohort cannot use whole."""

    def __init__(self, records: Records, starts: Ints) -> None:
        self._records, self._starts = records, starts
        self._cut: list[str] = []

    def window(self, name: str, bounds: tuple[Period | None, Period | None], pointer: str) -> Mask:
        """(T,). A longer period, such as a year among months, stands for all within it."""
        (start, end), records = bounds, self._records
        times, periods, last = records.positions, records.periods, int(self._starts.max())
        within, cut = np.ones(len(times), dtype=bool), False
        if start is not None:
            opens = records.position_of(start, f"{pointer}start")
            within &= times >= opens
            cut = opens < times[0] or not within[: self._starts.min()].any()
        if end is not None:
            begins, closes = records.spans_of([end], [f"{pointer}end"])
            within &= (times <= begins) | (times < closes)
            cut |= bool(within[self._starts.min() :].any())
        if not within[:last].any() or (end is not None and within[last:].any()):
            raise InvalidInput(
                f"The window of {name} must hold at least one of the periods that may be fitted, "
                f"{periods[0]} to {periods[last - 1]}, and no later one. Correct its start or end.",
                pointer + ("start" if end is None else "end"),
            )
        if cut:
            self._cut.append(name)
        return within

    def periods(self, within: Mask) -> frozenset[Period]:
        return frozenset(compress(self._records.periods, within))

    def notices(self) -> Iterator[Notice]:
        if self._cut:
            yield Notice(
                code="window_shortened",
                message=f"The window of {listing(self._cut, len(self._cut))} begins before the "
                "data, or reaches past the start of some treated units. Each unit uses the part "
                "before its own start, and leaves out a predictor that has no value there. The "
                "balance table gives the periods used.",
            )


def check_predictors(panel: PredictorPanel, blocks: list[Block]) -> None:
    """Each cohort needs a period to fit, and a predictor. It has all of one's means or none."""
    # Where each unit's first value lies, or past the end.
    firsts = {}
    for label, cells in panel.covariates.items():
        seen = np.isfinite(cells)
        firsts[label] = np.where(seen.any(axis=1), seen.argmax(axis=1), len(panel.periods))
    for block in blocks:
        members, start = np.union1d(block.donors, block.targets), block.start
        period = panel.periods[start]
        if panel.windows.fit.isdisjoint(panel.periods[:start]):
            raise InvalidInput(
                f"Some units are fitted only before {period}, and estimator.fit_start leaves no "
                "period there. Move it earlier, or exclude those units.",
                "/estimator/fit_start",
            )
        usable = False
        for place, (label, first) in enumerate(firsts.items()):
            lacking = members[first[members] >= start]
            usable |= not len(lacking) and panel.windows.importances.get(label) != 0
            if 0 < len(lacking) < len(members):
                raise InvalidInput(
                    f"The predictor {quoted(label)} has no value before {period} for "
                    f"{name_some(panel.names(lacking))}. Fill it in, widen its "
                    "window, exclude those units or drop the predictor.",
                    f"{POINTER}/{place}",
                )
        if not usable:
            raise InvalidInput(
                f"Some units are fitted only before {period}, and no predictor that counts has "
                "values there. Add an earlier one, or exclude those units.",
                POINTER,
            )
