"""Sham rollouts, promotions and large experiments: the default's error and coverage."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.random import Generator

from benchmarks.corpus import Untreated, corpus, grid
from benchmarks.coverage import run_study
from benchmarks.harness import argument_parser, print_table
from service.methods.auto import AutoOptions
from service.methods.cohort import CohortOptions
from service.methods.did import DidOptions
from service.panels.grid.assignment import NEVER, Assignment
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints, Mask
from service.schemas.results.common import Estimate
from simulations.factor_model import market_outcomes, treated_panel

MOST_UNITS, MOST_PERIODS, COHORTS = 40, 48, 5
DEFAULT, DID = AutoOptions(), DidOptions()
# Given the outcomes and the first start, which cells are treated.
Design = Callable[[Generator, Floats, int], Mask]


def att_of(options: CohortOptions, panel: Panel) -> Estimate:
    return run_study(options, panel).att


def covers(att: Estimate) -> bool:
    return att.lower is not None and att.upper is not None and att.lower <= 0 <= att.upper


def width(att: Estimate) -> float:
    return np.nan if att.lower is None or att.upper is None else att.upper - att.lower


def in_order(order: Ints, periods: int, first: int, groups: int = COHORTS + 1) -> Mask:
    """Five cohorts of one size start in this order. A sixth group is never treated."""
    starts = np.append(np.linspace(first, periods - 1, COHORTS).round(), periods)
    own = starts[order.argsort() * groups // len(order)]
    return np.asarray(np.arange(periods) >= own[:, None])


def promotions(random: Generator, outcomes: Floats, first: int, rounds: int) -> Mask:
    """In each round, another quarter of the units is treated for a while."""
    treated, length = np.zeros(outcomes.shape, dtype=bool), outcomes.shape[1] - first
    for start in first + np.arange(rounds) * length // rounds:
        units = random.permutation(len(outcomes))[: len(outcomes) // 4]
        treated[units, start : start + max(1, length // rounds // 2)] = True
    return treated


def growth(history: Floats) -> Floats:
    recent = history[:, history.shape[1] // 2 :].mean(axis=1)
    return np.asarray((recent - history.mean(axis=1)) / (np.abs(history).mean(axis=1) + 1e-12))


DESIGNS: dict[str, Design] = {
    "At random": lambda r, y, first: in_order(r.permutation(len(y)), y.shape[1], first),
    "At random, and all in the end": lambda r, y, first: in_order(
        r.permutation(len(y)), y.shape[1], first, COHORTS
    ),
    "Fastest growers first": lambda r, y, first: in_order(
        (-growth(y[:, :first])).argsort(), y.shape[1], first
    ),
    "Largest first": lambda r, y, first: in_order(
        (-y[:, :first].mean(axis=1)).argsort(), y.shape[1], first
    ),
    "One promotion that ends": lambda r, y, first: promotions(r, y, first, 1),
    "Repeated promotions": lambda r, y, first: promotions(r, y, first, 3),
}


def sham_studies(source: Untreated, design: Design, draws: int) -> Iterator[Panel]:
    """Each draw takes its own units, and may end up to a quarter earlier."""
    random, (units, periods) = np.random.default_rng(0), source.outcomes.shape
    for _ in range(draws):
        end = periods - random.integers(max(periods - 10, 0) // 4 + 1)
        rows = random.permutation(units)[:MOST_UNITS]
        outcomes = source.outcomes[rows, max(0, end - MOST_PERIODS) : end]
        first = outcomes.shape[1] - max(min(periods - source.pre_periods, 12), COHORTS + 1)
        assignment = Assignment.of(design(random, outcomes, first))
        yield replace(treated_panel(outcomes, []), assignment=assignment)


def rollout_row(sources: list[Untreated], design: Design, draws: int) -> list[str]:
    """Ratios are geometric means over the panels."""
    ratios, hits = [], []
    for source in sources:
        panels = sham_studies(source, design, draws)
        found = [[att_of(options, panel) for options in (DEFAULT, DID)] for panel in panels]
        errors = np.sqrt(np.mean([[(att.estimate or 0) ** 2 for att in two] for two in found], 0))
        widths = np.nanmedian([width(ours) / width(theirs) for ours, theirs in found])
        ratios.append([errors[0] / errors[1], widths])
        hits += [[covers(att) for att in two] for two in found]
    means = np.exp(np.nanmean(np.log(ratios), axis=0))
    return [str(len(hits)), *map("{:.2f}".format, means), *map("{:.1%}".format, np.mean(hits, 0))]


def whole_states(folder: Path, treated_states: int, draws: int) -> list[str]:
    """False alarms among the counties whose minimum wage never rose, without and with clusters."""
    table = pl.read_csv(folder / "designs" / "mpdta.csv").sort("county", "year")
    outcomes, states, starts = (
        table[name].to_numpy().reshape(-1, 5) for name in ("lemp", "state", "first_treated")
    )
    never, random, alarms = np.nan_to_num(starts[:, 0]) == 0, np.random.default_rng(0), []
    names, clusters = np.unique(states[never, 0], return_inverse=True)
    for _ in range(draws):
        first = np.full(len(names), NEVER)
        first[random.permutation(len(names))[:treated_states]] = random.integers(
            1, 5, treated_states
        )
        panel = treated_panel(outcomes[never], first[clusters].tolist())
        named = replace(panel, traits=replace(panel.traits, clusters=clusters))
        alarms.append([not covers(att_of(DEFAULT, each)) for each in (panel, named)])
    return [
        f"{treated_states} of {len(names)}",
        str(draws),
        *map("{:.1%}".format, np.mean(alarms, 0)),
    ]


def skewed_counts(random: Generator) -> Floats:
    """2,000 units' rare events, with sizes that span several powers of ten and bursty noise."""
    rates = market_outcomes(random, 2000, 16) / 400 * random.lognormal(0, 1.2, (2000, 1))
    return random.poisson(rates * random.lognormal(0, 0.3, rates.shape)).astype(float)


def many_treated(outcomes: Callable[[Generator], Floats], treated: int, draws: int) -> list[str]:
    random, hits = np.random.default_rng(0), []
    for _ in range(draws):
        table = random.permutation(outcomes(random))
        hits.append(covers(att_of(DEFAULT, treated_panel(table, [table.shape[1] - 4] * treated))))
    return [f"{treated} of {len(table):,}", str(draws), f"{np.mean(hits):.1%}"]


def a_fifth(outcomes: Callable[[Generator], Floats], draws: int) -> list[str]:
    """The median width over that of edition 2, and with a lift of 8% over that without."""
    random, ratios = np.random.default_rng(0), []
    for _ in range(draws):
        table = random.permutation(outcomes(random))
        panel = treated_panel(table, [table.shape[1] - 8] * (len(table) // 5))
        lifted = replace(panel, outcome=table * (1 + 0.08 * panel.assignment.treated))
        own, released = (width(att_of(each, panel)) for each in (DEFAULT, AutoOptions(edition=2)))
        ratios.append([own / released, width(att_of(DEFAULT, lifted)) / own])
    return [str(len(table)), *map("{:.2f}".format, np.median(ratios, axis=0))]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--use", nargs="*", default=["design", "check"], help="which panels")
    arguments = parser.parse_args()
    folder, scale = arguments.data, 5 if arguments.full else 1
    if folder is None:
        return print("Rollouts need --data.")
    for use in arguments.use:
        sources = [each for each in corpus(folder) if each.use == use]
        draws = scale * (1 if use == "design" else 2)
        print_table(
            f"Sham rollouts on the {use} panels",
            ["Starts", "Studies", "Error / did's", "Width / did's", "Coverage", "did's"],
            ([name, *rollout_row(sources, design, draws)] for name, design in DESIGNS.items()),
        )
    print_table(
        "False alarms when whole states are treated",
        ["States", "Studies", "Without cluster", "With it"],
        (whole_states(folder, states, 20 * scale) for states in (3, 8)),
    )
    murders = grid(folder / "studies" / "county_murders.csv", "countyid", "year", "murders")
    skewed = {"Murders in counties": (lambda _: murders, 100), "Counts": (skewed_counts, 500)}
    print_table(
        "Many skewed units",
        ["Outcome", "Treated", "Studies", "Coverage"],
        ([name, *many_treated(*each, 12 * scale)] for name, each in skewed.items()),
    )
    cities = grid(folder / "geolift.csv", "location", "date", "Y")
    markets: dict[str, Callable[[Generator], Floats]] = {
        "GeoLift's cities": lambda _: cities[:, :90],
        "Simulated": lambda random: market_outcomes(random, 150, 48),
    }
    return print_table(
        "A fifth of the markets treated",
        ["Markets", "Number", "Width / edition 2's", "Widening by a lift of 8%"],
        ([name, *a_fifth(outcomes, 3 * scale)] for name, outcomes in markets.items()),
    )


if __name__ == "__main__":
    main()
