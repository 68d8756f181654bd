"""How often 95% intervals hold a known effect, and how often they exclude zero."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.harness import argument_parser, print_table, verdict
from service.methods.cohort import CohortOptions
from service.methods.union import OPTIONS_BY_METHOD
from service.panels.grid.panel import Panel
from service.schemas.base import Floats
from service.schemas.results.effects import EffectsResult
from simulations.factor_model import STUDY, factor_outcomes, treated_panel
from workers.context import Run
from workers.estimators import registry
from workers.study.effects import estimate_effects

# Those that have placebos. benchmarks/series.py measures the other.
METHODS = {name: OPTIONS_BY_METHOD[name]() for name in registry.COHORT_METHODS if name != "series"}
PERIODS = 30
STAGGERED = [18, 20, 22, 24, 26]
LOWEST, HIGHEST = 0.92, 0.98


class Design(NamedTuple):
    """`outcomes` draws an untreated panel, whose first units are then treated from `starts`."""

    name: str
    outcomes: Callable[[np.random.Generator], Floats]
    starts: list[int]
    effect: float = 0.0


class Rates(NamedTuple):
    att: float
    """The share of draws whose interval holds the effect."""
    periods: float
    """The same for single treated periods, or for event times if several units are treated."""
    power: float
    width: float
    """The median over draws."""


def simulated(
    name: str, donors: int, starts: list[int], effect: float = 0.0, heavy_tails: bool = False
) -> Design:
    def outcomes(random: np.random.Generator) -> Floats:
        return factor_outcomes(random, len(starts) + donors, PERIODS, heavy_tails=heavy_tails)

    return Design(name, outcomes, starts, effect)


ONE = simulated("One treated unit, 39 donors, effect 4", 39, [22], 4.0)
FIVE = simulated("Five staggered units, 39 donors, effect 2", 39, STAGGERED, 2.0)
HARDER = (
    simulated("5 staggered, heavy tails", 39, STAGGERED, heavy_tails=True),
    simulated("5 at once, 10 donors", 10, [22] * 5),
    simulated("20 at once, 30 donors", 30, [22] * 20),
    simulated("100 at once, 30 donors", 30, [22] * 100),
)


def run_study(options: CohortOptions, panel: Panel, seed: int = 0) -> EffectsResult:
    study = STUDY.model_copy(update={"seed": seed})
    result = estimate_effects(
        registry.COHORT_METHODS[options.method], options, panel, Run(study)
    ).result
    assert isinstance(result, EffectsResult)
    return result


def measure(options: CohortOptions, design: Design, draws: int) -> Rates:
    rows = []
    for seed in range(draws):
        outcomes = design.outcomes(np.random.default_rng(seed))
        result = run_study(options, treated_panel(outcomes, design.starts, design.effect), seed)
        att = result.att
        lower, upper, level, p_value = np.array([att.lower, att.upper, att.level, att.p_value])
        if (p_value <= 1 - level) != (lower > 0 or upper < 0):
            raise AssertionError(f"the interval and the p-value disagree: {att}")
        holds = lower <= design.effect <= upper
        rows.append((holds, _period_coverage(result, design), p_value <= 0.05, upper - lower))
    table = np.array(rows)
    held, periods, power = table[:, :3].mean(axis=0).tolist()
    return Rates(held, periods, power, float(np.median(table[:, 3])))


def _period_coverage(result: EffectsResult, design: Design) -> float:
    if result.event_time:
        after = [row for row in result.event_time if row.event_time >= 0]
        lower, upper = np.array([(row.lower, row.upper) for row in after]).T
        return float(np.mean((lower <= design.effect) & (design.effect <= upper)))
    (unit,) = result.units
    lower, observed, upper = np.array([unit.lower, unit.observed, unit.upper])[
        :, design.starts[0] :
    ]
    return float(np.mean((lower <= observed - design.effect) & (observed - design.effect <= upper)))


def real_designs(folder: Path) -> Iterator[Design]:
    """Five untreated units of a public panel, picked at random, start one period apart."""
    for name, unit, time, outcome, treated, start in (
        ("prop99", "state", "year", "cigsale", ["California"], 19),
        ("kansas", "state", "year_qtr", "lngdpcapita", ["Kansas"], 89),
    ):
        table = pl.read_csv(folder / f"{name}.csv").sort(time, unit)
        donors = table.filter(~pl.col(unit).is_in(treated))
        grid = donors[outcome].to_numpy().reshape(donors[time].n_unique(), -1).T

        def shuffled(random: np.random.Generator, grid: Floats = grid) -> Floats:
            return random.permutation(grid)

        yield Design(f"5 staggered, {name}", shuffled, list(range(start, start + 5)))


def _main_row(name: str, design: Design, draws: int, judged: bool) -> list[str]:
    rates = measure(METHODS[name], design, draws)
    met = verdict(LOWEST <= rates.att <= HIGHEST) if judged else "needs --full"
    shares = [f"{share:.1%}" for share in (rates.att, rates.periods, rates.power)]
    return [name, *shares, f"{rates.width:.2f}", met]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--draws", type=int, help="how many panels to draw for each design")
    arguments = parser.parse_args()
    draws = arguments.draws or (1000 if arguments.full else 50)
    for design in (ONE, FIVE):
        print_table(
            f"{design.name}: {draws} draws",
            ["Method", "Coverage of att", "Of single periods", "Power", "Width", "92 to 98%"],
            (_main_row(name, design, draws, arguments.full) for name in arguments.methods),
        )
    designs = [*HARDER, *(real_designs(arguments.data) if arguments.data else ())]
    names = [name for name in ("auto", "tasc", "sc") if name in arguments.methods]
    draws = arguments.draws or (300 if arguments.full else 10)
    print_table(
        f"Coverage of the pooled att in harder designs: {draws} draws",
        ["Design", *names],
        (
            [design.name, *(f"{measure(METHODS[name], design, draws).att:.1%}" for name in names)]
            for design in designs
        ),
    )


if __name__ == "__main__":
    main()
