"""`series` on placebo studies of real panels, beside bsts-causalimpact: accuracy, coverage, speed.

Each study calls some units of an untreated panel treated. Their controls are drawn at random in
half of the studies. In the others they are those whose changes went best with theirs.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.corpus import Untreated, corpus
from benchmarks.harness import argument_parser, print_table, verdict
from service.methods.series import SeriesOptions
from service.panels.grid.calendar import Calendar
from service.panels.grid.panel import Panel
from service.schemas.base import Floats
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult
from service.tables.periods import read_periods
from simulations.factor_model import STUDY, market_outcomes, treated_panel
from workers.cohorts.method import Fitter
from workers.context import Run
from workers.estimators import series
from workers.inference.assessment import assess
from workers.study.effects import estimate_effects
from workers.study.fitting import fit_panel

CONTROLS = (0, 1, 2, 5, 10)
# The peer takes one season, with a state for each of its periods.
LONGEST_PEER_SEASON = 12


class Case(NamedTuple):
    """The treated units are the first rows."""

    outcomes: Floats
    pre: int
    calendar: Calendar
    treated: int = 1

    def panel(self) -> Panel:
        panel = treated_panel(self.outcomes, [self.pre] * self.treated)
        periods = self.calendar.periods[: self.outcomes.shape[1]]
        return replace(panel, periods=periods, calendar=self.calendar)


def calendar_of(table: pl.DataFrame) -> Calendar:
    scale, positions = read_periods(table["time"].unique().cast(pl.String))
    return Calendar(scale.labels(np.sort(positions)), np.sort(positions), scale)


def cases(
    panels: list[tuple[Untreated, Calendar]], controls: int, draws: int, treated: int = 1
) -> Iterator[Case]:
    for number, (panel, calendar) in enumerate(panels):
        random = np.random.default_rng([number, controls, treated])
        moving = np.flatnonzero(np.ptp(panel.history, axis=1) > 0)
        likeness = np.nan_to_num(np.corrcoef(np.diff(panel.history[moving])))
        for draw in range(draws):
            rows = random.permutation(len(moving))
            if draw % 2:
                others = rows[treated:]
                others[:] = others[
                    np.argsort(-likeness[np.ix_(rows[:treated], others)].sum(axis=0))
                ]
            rows = moving[rows[: treated + controls]]
            yield Case(panel.outcomes[rows], panel.pre_periods, calendar, treated)


def ours(case: Case, horizon: int | None = None) -> EffectsResult:
    inference = STUDY.inference.model_copy(update={"horizon": horizon})
    run = Run(STUDY.model_copy(update={"inference": inference}))
    result = estimate_effects(series, SeriesOptions(), case.panel(), run).result
    assert isinstance(result, EffectsResult)
    return result


def peers(case: Case) -> tuple[float, Estimate]:
    """The peer's error and its mean effect, from 1,000 draws."""
    from causal_impact import CausalImpact

    seasons = [round(each) for each in case.calendar.seasons if each <= LONGEST_PEER_SEASON]
    settings = {"niter": 1000, "seed": 0} | ({"nseasons": seasons[0]} if seasons else {})
    last = case.outcomes.shape[1] - 1
    found = CausalImpact(case.outcomes.T, [0, case.pre - 1], [case.pre, last], settings)._results
    effect = Estimate(estimate=None, lower=found.ci_lower, upper=found.ci_upper)
    return float(np.sqrt(np.mean(np.square(found.point_effects)))), effect


def covers(effect: Estimate | None) -> bool:
    assert effect is not None and effect.lower is not None and effect.upper is not None
    return effect.lower <= 0 <= effect.upper


def warned(result: EffectsResult) -> bool:
    return any(warning.code == "donor_break" for warning in result.warnings)


def against_peer(case: Case) -> list[float]:
    began = time.process_time()
    result = ours(case)
    between = time.process_time()
    error, effect = peers(case)
    seconds = [between - began, time.process_time() - between]
    own, other = (np.subtract(each.upper or 0, each.lower or 0) for each in (result.att, effect))
    ratios = np.log([(result.units[0].post_rmse or 0) / error, own / other])
    return [*ratios, covers(result.att), covers(effect), warned(result), *seconds]


def accuracy_row(name: object, rows: Floats) -> list[object]:
    error, width, covered, peer_covered, warnings, own, other = rows.mean(axis=0)
    shares = (f"{share:.1%}" for share in (covered, peer_covered, warnings))
    ratios = (f"{np.exp(ratio):.2f}" for ratio in (error, width))
    speeds = other / own, *np.quantile(rows[:, -1] / rows[:, -2], [0.1, 0.5])
    return [name, len(rows), *ratios, *shares, f"{1000 * own:.1f}", *(f"{x:.1f}x" for x in speeds)]


def with_jump(case: Case) -> bool:
    """The control that goes best with the unit rises by 30% from the start."""
    likeness = np.corrcoef(np.diff(case.outcomes[:, : case.pre]))[0, 1:]
    outcomes = case.outcomes.copy()
    outcomes[1 + np.nan_to_num(np.abs(likeness)).argmax(), case.pre :] *= 1.3
    result = ours(case._replace(outcomes=outcomes))
    return covers(result.att) or warned(result)


def with_gaps(case: Case) -> bool:
    """Each cell is missing with a chance of 15%, but for the last period and the first six."""
    absent = np.random.default_rng(case.outcomes.argsort(axis=None)).random(case.outcomes.shape)
    absent[:, :6] = absent[:, -1] = 1
    return covers(ours(case._replace(outcomes=np.where(absent < 0.15, np.nan, case.outcomes))).att)


def at_every_look(case: Case) -> bool:
    horizon = case.outcomes.shape[1] - case.pre
    looks = (case.outcomes[:, : case.pre + 1 + look] for look in range(horizon))
    return all(covers(ours(case._replace(outcomes=each), horizon).sequential) for each in looks)


def panels_for(folder: Path, use: str) -> list[tuple[Untreated, Calendar]]:
    return [
        (each, calendar_of(pl.read_csv(folder / "corpus" / f"{each.name}.csv", infer_schema=False)))
        for each in corpus(folder)
        if each.use == use
    ]


def beside_peer(folder: Path, use: str, draws: int) -> None:
    panels = panels_for(folder, use)
    against_peer(next(cases(panels, 1, 1)))  # Both load their code.
    found = [np.array([*map(against_peer, cases(panels, k, draws))]) for k in CONTROLS]
    header = ["Controls", "Studies", "Error / peer's", "Width / peer's", "Covered", "By the peer"]
    header += ["donor_break", "ms", "Speed in all", "In the worst tenth", "In the median study"]
    rows = map(accuracy_row, [*CONTROLS, "All"], [*found, np.vstack(found)])
    print_table(f"The {use} panels", header, rows)


def speed(folder: Path, draws: int) -> None:
    """The fit and its interval, without the warnings and the result that make a whole job."""

    def ratio(case: Case) -> float:
        panel, options = case.panel(), SeriesOptions()
        began = time.process_time()
        run = Run(options.settled(panel, STUDY))
        assess(fit_panel(Fitter(series, options, run), panel), run)
        between = time.process_time()
        peers(case)
        return (time.process_time() - between) / (between - began)

    panels = panels_for(folder, "design")
    ratios = [ratio(case) for k in CONTROLS for case in cases(panels, k, draws)]
    row = [f"{each:.1f}x" for each in np.quantile(ratios, [0.1, 0.5, 0.9])]
    print_table("The fit and its interval alone", ["Worst tenth", "Median", "Best tenth"], [row])


def harder(folder: Path, use: str, draws: int) -> None:
    panels = panels_for(folder, use)

    def share(holds: Callable[[Case], bool], controls: tuple[int, ...], treated: int = 1) -> str:
        held = [holds(case) for k in controls for case in cases(panels, k, draws, treated)]
        return f"{np.mean(held):.1%} of {len(held)}"

    rows = [
        ("The best control jumps by 30%: covered or warned", share(with_jump, CONTROLS[1:])),
        ("15% of the cells missing", share(with_gaps, CONTROLS)),
        ("Five treated units", share(lambda case: covers(ours(case).att), CONTROLS[:4], 5)),
        ("At every nightly look", share(at_every_look, CONTROLS)),
    ]
    print_table(f"Harder studies on the {use} panels", ["Study", "Covered"], rows)


def seconds_for(periods: int, controls: int) -> float:
    """The least of three timings, on simulated days with a horizon of 4% of them."""
    outcomes = market_outcomes(np.random.default_rng(0), 1 + controls, periods)
    calendar = calendar_of(pl.DataFrame({"time": np.arange(periods).astype("M8[D]")}))
    work, timings = partial(ours, Case(outcomes, periods - periods // 25, calendar)), []
    for _ in range(3):
        began = time.process_time()
        work()
        timings.append(time.process_time() - began)
    return min(timings)


def growth() -> None:
    base, rows = seconds_for(730, 10), []
    for size in ((730, 10), (7300, 10), (730, 100)):
        seconds = seconds_for(*size) if rows else base
        rows.append(
            [*size, f"{seconds:.3f}", f"{seconds / base:.1f}x", verdict(seconds <= 15 * base)]
        )
    print_table("Growth", ["Periods", "Controls", "Seconds", "Cost", "At most 15x"], rows)


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    growth()
    if arguments.data:
        for use, draws in (("design", 4), ("check", 10)):
            times = 4 if arguments.full else 1
            if find_spec("causal_impact"):
                beside_peer(arguments.data, use, 2 * draws * times)
            harder(arguments.data, use, draws * times)
        if find_spec("causal_impact"):
            speed(arguments.data, 2)


if __name__ == "__main__":
    main()
