"""How often the default's 95% intervals hold on real panels: by size, and for chosen units."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.corpus import Untreated, corpus, grid
from benchmarks.coverage import METHODS, run_study
from benchmarks.harness import argument_parser, print_table
from service.methods.auto import AutoOptions
from service.methods.cohort import CohortOptions
from service.schemas.base import Floats, Ints
from service.schemas.results.common import Estimate
from simulations.factor_model import STUDY, factor_outcomes, treated_panel
from workers.cohorts.method import Fitter
from workers.context import Run
from workers.estimators import registry
from workers.inference.assessment import assess
from workers.study.fitting import fit_panel
from workers.study.splitting import in_data_order

FIFTHS = ["Smallest fifth", "Second", "Third", "Fourth", "Largest fifth"]
COUNTY_POST_PERIODS = 4
GROUP = 3


def holds(att: Estimate) -> bool:
    assert att.lower is not None and att.upper is not None
    return att.lower <= 0 <= att.upper


def fitter_of(options: CohortOptions) -> Fitter:
    return Fitter(registry.COHORT_METHODS[options.method], options, Run(STUDY))


def each_alone(options: CohortOptions, panel: Untreated, most: int | None) -> Floats:
    """(N, 2): whether each unit's own job holds, and its half-width. NaN if it was not run."""
    found = np.full((len(panel.outcomes), 2), np.nan)
    for unit in panel.by_size(most):
        att = run_study(options, panel.treating([unit])).att
        found[unit] = holds(att), np.subtract(np.array(att.upper), np.array(att.estimate))
    return found


def median_rule_half_width(panel: Untreated, unit: int) -> float:
    """The peer: edition 1, with the placebos' median variance added to every unit's own."""
    (found,) = fit_panel(fitter_of(AutoOptions(edition=1)), in_data_order(panel.treating([unit])))
    worked = found.placebos.take(found.usable_placebos)
    observed, path, variance = (table[:, found.is_post] for table in worked)
    usual = np.median(variance, axis=0)
    scores = np.sort(abs((observed - path).mean(axis=1)) / np.sqrt((variance + usual).mean(axis=1)))
    rank = min(int(np.ceil(0.95 * (len(scores) + 1) - 1e-9)), len(scores))
    return float(
        scores[rank - 1] * np.sqrt((found.treated.variance[0, found.is_post] + usual).mean())
    )


def by_size(panel: Untreated, found: Floats) -> list[Floats]:
    """The rows of `found` that were run, in each fifth."""
    parts = np.array_split(found[panel.by_size(), 0], 5)
    return [part[np.isfinite(part)] for part in parts]


def size_row(name: str, panels: list[list[Floats]]) -> list[str]:
    fifths = [np.concatenate(parts) for parts in zip(*panels, strict=True)]
    held = np.concatenate(fifths)
    return [name, str(len(held)), *(f"{part.mean():.1%}" for part in (held, *fifths))]


def growth(panel: Untreated) -> Floats:
    """Over the pre-period's second half, as a share of the unit's level."""
    history = panel.history
    change = history[:, -1] - history[:, panel.pre_periods // 2 - 1]
    shares: Floats = change / (np.abs(history).mean(axis=1) + np.finfo(float).tiny)
    return shares


def _earlier(panel: Untreated, periods: int) -> Untreated:
    outcomes = panel.outcomes[:, : panel.outcomes.shape[1] - periods]
    return panel._replace(outcomes=outcomes, pre_periods=panel.pre_periods - periods)


def chosen_studies(folder: Path, draws: int) -> Iterator[tuple[str, Untreated, Ints]]:
    """Each design's name, panel and treated units. Only the pre-period chooses them."""
    for panel in corpus(folder):
        changes = np.diff(panel.history)
        own = changes - np.median(changes, axis=0)
        own /= np.linalg.norm(own, axis=1, keepdims=True) + np.finfo(float).tiny
        random = np.random.default_rng(0)
        for back, unit in enumerate(panel.by_size(draws)):
            yield f"{GROUP} at random", panel, random.choice(len(own), GROUP, replace=False)
            yield f"{GROUP} that moved most alike", panel, np.argsort(-own @ own[unit])[:GROUP]
            if (earlier := _earlier(panel, back)).pre_periods >= 4:
                fastest = np.argsort(-growth(earlier))
                yield "The fastest grower", earlier, fastest[:1]
                yield f"The {GROUP} fastest growers", earlier, fastest[:GROUP]
    file = folder / "studies" / "county_murders.csv"
    states = grid(file, "countyid", "year", "countyid")[:, 0] // 1000
    for state in np.unique(states):
        if (states == state).sum() > 1:
            yield "The counties of one state", counties(folder), np.flatnonzero(states == state)


def counties(folder: Path) -> Untreated:
    murders = grid(folder / "studies" / "county_murders.csv", "countyid", "year", "murders")
    return Untreated("county_murders", "other", murders, murders.shape[1] - COUNTY_POST_PERIODS)


def large_panel_row(options: CohortOptions, draws: int) -> list[str]:
    """One fit of 200 targets is assessed as ten experiments with 20 treated markets."""
    units, groups = [], []
    for seed in range(draws):
        outcomes = factor_outcomes(np.random.default_rng(seed), 2280, 730)
        (found,) = fit_panel(
            fitter_of(options), in_data_order(treated_panel(outcomes, [640] * 200))
        )
        for rows in np.random.default_rng(seed).permutation(200).reshape(10, 20):
            weights = None if found.weights is None else found.weights[rows]
            part = replace(found, treated=found.treated.take(rows), weights=weights, roster=None)
            assessed = assess([part], Run(STUDY))
            groups.append(holds(assessed.att))
            units += map(holds, assessed.bands[0].atts)
    return [f"{np.mean(held):.1%} of {len(held):,}" for held in (units, groups)]


def report_corpus(options: CohortOptions, folder: Path, full: bool) -> None:
    sizes: dict[str, list[list[Floats]]] = {"design": [], "check": [], "all": []}
    widths: dict[str, list[list[float]]] = {use: [] for use in sizes}
    for panel in corpus(folder):
        found = each_alone(options, panel, None if full else 5)
        sample = panel.by_size(10 if full else 5)
        own, peer = found[sample, 1], [median_rule_half_width(panel, unit) for unit in sample]
        ratios = [own.mean() / np.mean(peer), np.exp(np.log(own / peer).mean())]
        for use in (panel.use, "all"):
            sizes[use].append(by_size(panel, found))
            widths[use].append(ratios)
    rows = [
        [
            *size_row(use, sizes[use]),
            *(f"{r:.3f}" for r in np.exp(np.log(widths[use]).mean(axis=0))),
        ]
        for use in sizes
    ]
    panel = counties(folder)
    found = each_alone(options, panel, 200 if full else 25)
    rows.append([*size_row(panel.name, [by_size(panel, found)]), "", ""])
    header = ["Panels", "Jobs", "Held", *FIFTHS, "Mean width", "A unit's width"]
    print_table("Each unit as a job of its own; widths are ratios to the peer's", header, rows)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    arguments = parser.parse_args()
    options, full = METHODS[arguments.method], arguments.full
    if arguments.data:
        report_corpus(options, arguments.data, full)
        held: dict[str, list[bool]] = {}
        for name, panel, units in chosen_studies(arguments.data, 5 if full else 1):
            held.setdefault(name, []).append(holds(run_study(options, panel.treating(units)).att))
        rows = [[name, len(each), f"{np.mean(each):.1%}"] for name, each in held.items()]
        print_table("Units that are no random pick", ["Treated", "Jobs", "Held"], rows)
    row = large_panel_row(options, 5 if full else 1)
    print_table("2,100 simulated markets, 730 periods", ["Single units", "20 pooled"], [row])


if __name__ == "__main__":
    main()
