"""Joins the fits of one start, and sets them beside the real outcomes and the placebos."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.panels.grid.assignment import State, States, run_lengths
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints, Period
from workers.cohorts.cohort import Cohort, CohortFit
from workers.cohorts.holdout import sample_units
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.context import Monitor
from workers.inference.paths import CohortPaths, Paths, PlacedPull, Pull, Roster
from workers.study.splitting import cohort_of

STREAM = 1


class BlockFit(NamedTuple):
    block: Block
    cohort: Cohort
    fit: CohortFit

    @property
    def periods(self) -> slice:
        """Those that this fit answers for. A start's first fit also gives the pre-period."""
        block = self.block
        return slice(0 if block.first == block.start else block.first, block.end)


@dataclass(frozen=True, kw_only=True)
class NamedPaths(CohortPaths):
    """With the panel that the paths come from, and the first block that was fitted for them."""

    panel: Panel
    rows: Ints
    """The treated units', in the panel."""
    donor_names: NDArray[np.object_]
    placebo_units: list[str]
    block: Block
    one_step: Floats | None = None

    @property
    def cohort(self) -> Cohort:
        """Cut anew each time, since keeping every start's donors would take gigabytes."""
        return cohort_of(self.panel, self.block, self.panel.outcome)

    @property
    def units(self) -> list[str]:
        return self.members.units

    @property
    def first_treated(self) -> Period:
        return self.panel.periods[self.pre_periods]


def with_placebos(fitter: Fitter, panel: Panel, fits: Sequence[BlockFit]) -> list[NamedPaths]:
    """One for each course that the targets' episodes take, as where they end at different times."""
    first, end = fits[0].block, fits[-1].block.end
    targets, assignment = first.targets, panel.assignment
    lasting = fits[-1].block.donors
    lasting = lasting[~assignment.masked[lasting, first.start : end].any(axis=1)]
    chosen = _placebo_sample(fitter, first.donors, lasting)
    placebos = _placebo_paths(panel, fits, chosen, fitter.run.monitor)
    prediction = np.concatenate(
        [np.array(each.fit.prediction)[:, :, each.periods] for each in fits], axis=2
    )
    observed = panel.outcome[targets, :end]
    observed[:, : first.start][assignment.masked[targets, : first.start]] = np.nan
    treated, weights = Paths(observed, *prediction), _mean_weights(fits)
    one_step = fits[0].fit.one_step
    donors, names = panel.traits.part(first.donors), panel.names(chosen)
    donor_names, found = np.array(fits[0].cohort.donor_names, dtype=object), []
    inference = fitter.run.study.inference
    wants_pulls = (inference.method, inference.basis) == ("placebo", "units")
    pulls = list(_pulls(panel, fits, chosen, placebos)) if wants_pulls else []
    for states, own in _courses(assignment.episodes_from(targets, first.start)[:, :end]):
        rows, is_treated, length = targets[own], states == State.TREATED, len(states)
        if not np.isfinite(observed[own, :length][:, is_treated]).any():
            continue
        start = int(is_treated.argmax())
        found.append(
            NamedPaths(
                pre_periods=start,
                treated=treated.take(own).until(length),
                placebos=placebos.until(length),
                donors=max(len(lasting), 1),
                weights=None if weights is None else weights[own],
                anticipation=start - int(np.flatnonzero(states)[0]),
                states=states,
                roster=Roster(
                    panel.names(rows), panel.traits.part(rows), donors, panel.traits.ids[chosen]
                ),
                per=None if panel.per is None else panel.per[rows, :length],
                spend=None if panel.spend is None else panel.spend[rows, :length],
                history=fits[0].fit.history and fits[0].fit.history.take(own),
                pulls=[_part(each, own, length) for each in pulls if each.periods.start < length],
                samples_units=fits[0].fit.samples_units,
                panel=panel,
                rows=rows,
                donor_names=donor_names,
                placebo_units=names,
                block=first,
                one_step=None if one_step is None else one_step[own],
            )
        )
    return sorted(found, key=lambda each: each.pre_periods)


def _pulls(
    panel: Panel, fits: Sequence[BlockFit], chosen: Ints, placebos: Paths
) -> Iterator[PlacedPull]:
    for each in fits:
        (block, _, fit), periods = each, each.periods
        donors, own = block.donors, fit.pulls and fit.pulls()
        if own is None:
            asked, gaps = np.isin(donors, chosen), placebos.gap[np.isin(chosen, donors)]
            even = np.full((len(block.targets), 1), 1 / len(donors))
            weights = even if fit.weights is None else fit.weights[:, asked]
            # A sample of placebos stands for all the donors.
            scale = np.sqrt(len(donors) / max(len(gaps), 1))
            donors, own = (
                donors[asked],
                [Pull(weights, scale * np.nan_to_num(gaps), ~np.isnan(gaps))],
            )
        for weights, errors, serves in own:
            serves = None if serves is None else serves[:, periods]
            pull = Pull(weights, np.ascontiguousarray(errors[:, periods]), serves)
            yield PlacedPull(pull, periods, panel.traits.part(donors))


def _part(placed: PlacedPull, rows: Ints, end: int) -> PlacedPull:
    """For these targets, up to this period."""
    (weights, errors, serves), periods, donors = placed
    kept = np.s_[:, : end - periods.start]
    pull = Pull(weights[rows], errors[kept], None if serves is None else serves[kept])
    return PlacedPull(pull, slice(periods.start, min(periods.stop, end)), donors)


def _courses(episodes: States) -> Iterator[tuple[States, Ints]]:
    """Each distinct row of states, cut off where its episode ends, and the rows that have it."""
    rows_of: dict[bytes, list[int]] = {}
    for row, states in enumerate(episodes):
        rows_of.setdefault(states.tobytes().rstrip(b"\0"), []).append(row)
    for states, rows in sorted(rows_of.items()):
        yield np.frombuffer(states, dtype=np.int8), np.array(rows)


def _mean_weights(fits: Sequence[BlockFit]) -> Floats | None:
    """(k, n) the weights on the first fit's donors, averaged over the periods after the start."""
    first, end = fits[0].block, fits[-1].block.end
    if len(fits) == 1:
        return fits[0].fit.weights
    mean = np.zeros((len(first.targets), len(first.donors)))
    for block, _, fit in fits:
        if fit.weights is None:
            return None
        share = (block.end - block.first) / (end - first.start)
        mean[:, np.isin(first.donors, block.donors)] += share * fit.weights
    return mean


def _placebo_sample(fitter: Fitter, donors: Ints, lasting: Ints) -> Ints:
    """Rows of the panel, those that last first. Cohorts with the same donors get the same ones."""
    study = fitter.run.study
    inference, seed = study.inference, [study.seed, STREAM]
    wanted = inference.method == "placebo" and inference.basis != "history"
    if not wanted or len(donors) < max(fitter.options.min_placebos, fitter.options.min_donors + 1):
        return donors[:0]
    chosen = lasting[sample_units(len(lasting), inference.max_placebos, seed)]
    others = np.setdiff1d(donors, lasting)
    others = others[sample_units(len(others), inference.max_placebos - len(chosen), seed)]
    return donors[np.isin(donors, np.append(chosen, others))]


def _placebo_paths(panel: Panel, fits: Sequence[BlockFit], chosen: Ints, monitor: Monitor) -> Paths:
    """A placebo's path is NaN from where its fit fails, or where it stops being a donor."""
    start, end = fits[0].block.start, fits[-1].block.end
    tables = np.full((3, len(chosen), end), np.nan)
    for each in fits:
        block, cohort, fit = each
        asked = np.flatnonzero(np.isin(block.donors, chosen))
        if not len(asked) or len(block.donors) < 2:
            break
        monitor.progress("placebos", 0, len(asked))
        rows = np.flatnonzero(np.isin(chosen, block.donors))
        tables[0, rows, each.periods] = cohort.donors[asked, each.periods]
        try:
            predicted = np.array(fit.placebos(asked))
        except FIT_FAILURES:
            break
        monitor.progress("placebos", len(asked), len(asked))
        is_lone = np.isfinite(cohort.donors).sum(axis=0) == 1
        worked = (np.isfinite(predicted) | is_lone).all(axis=(0, 2))
        tables[1:, rows[worked], each.periods] = predicted[:, worked, each.periods]
    masked = panel.assignment.masked[chosen, :end]
    tables[0][masked] = np.nan
    until = np.minimum(run_lengths(np.isfinite(tables[1])), start + run_lengths(~masked[:, start:]))
    tables[1:, np.arange(end) >= until[:, None]] = np.nan
    return Paths(*tables)
