"""Fits the blocks of a study or of a variant, one start after another."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats
from service.schemas.results.effects import CohortParameters
from workers.cohorts.filling import along_common_path
from workers.cohorts.method import Fitter
from workers.study.placebos import BlockFit, NamedPaths, with_placebos
from workers.study.splitting import cohort_of


def fit_panel(fitter: Fitter, panel: Panel) -> list[NamedPaths]:
    """Fit a variant of the study. It raises InvalidInput if the method cannot take it."""
    blocks = fitter.options.blocks(panel, fitter.run.study)
    return [each for _, paths in fit_starts(fitter, panel, blocks) for each in paths]


def fit_starts(
    fitter: Fitter, panel: Panel, blocks: list[Block], learned: CohortParameters | None = None
) -> Iterator[tuple[list[BlockFit], list[NamedPaths]]]:
    """For each start, its fits and what they give when they are joined."""
    models = [cohort.model for cohort in learned.cohorts] if learned else [None] * len(blocks)
    used = [pair for pair in zip(blocks, models, strict=True) if pair[0].first < pair[0].end]
    starts = [list(pairs) for _, pairs in groupby(used, key=lambda pair: pair[0].start)]
    # Where a unit returns to being untreated, its episode lies in later fits' histories.
    returns = panel.assignment.has_returns
    known = np.where(panel.assignment.masked, np.nan, panel.outcome) if returns else panel.outcome
    for done, pairs in enumerate(starts):
        own = fitter
        if len(starts) > 1:
            fitter.run.monitor.progress("cohorts", done, len(starts))
            own = fitter.within("cohort", done, len(starts))
        fits = []
        for block, model in pairs:
            cohort = cohort_of(panel, block, known)
            given = cohort if fitter.options.takes_gaps else along_common_path(cohort)
            fits.append(BlockFit(block, cohort, own.fit(given, model)))
        paths = with_placebos(own, panel, fits)
        # Rehearsals would take a counterfactual for outcomes, so for them it stays a gap.
        if returns and fitter.run.study.inference.basis != "history":
            _remember(known, paths)
        yield fits, paths


def _remember(known: Floats, paths: list[NamedPaths]) -> None:
    """An episode enters a unit's history as its counterfactual, never as its treated outcome."""
    for each in paths:
        episode = np.arange(each.fitted_periods, len(each.is_post))
        known[np.ix_(each.rows, episode)] = each.treated.counterfactual[:, episode]
