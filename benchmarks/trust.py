"""Odd cells in untreated real panels: does the default cover zero, or say that it has doubts?"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.corpus import Untreated, corpus
from benchmarks.harness import argument_parser, print_table, verdict
from service.methods.auto import AutoOptions
from service.panels.grid.panel import Panel
from service.schemas.results.effects import EffectsResult
from simulations.factor_model import STUDY
from workers.context import Run
from workers.estimators import auto
from workers.study import effects
from workers.study.answers import width

# The factor on one treated unit's outcome, from and up to so many periods before the start.
ODD_PERIODS = {
    "Last pre-period halved": (0.5, 1, 0),
    "Last pre-period doubled": (2.0, 1, 0),
    "Last pre-period at 0": (0.0, 1, 0),
    "Last three at 0": (0.0, 3, 0),
    "Two at 0, then one sound": (0.0, 3, 1),
}
CHECKS = ("check_donors", "check_last_periods", "check_spikes")
SPIKE, CENTS = "The last treated cell is ten times too large", "The last period is in cents"
CLEAN, CLOSES, TYPO = "None", "The nearest donor closes", "It has one cell ten times too large"


def faulty(panel: Panel, start: int) -> Iterator[tuple[str, Panel]]:
    """The treated units come first."""

    def scaled(row: int | slice, periods: slice, factor: float) -> Panel:
        outcome = panel.outcome.copy()
        outcome[row, periods] *= factor
        return replace(panel, outcome=outcome)

    for name, (factor, first, last) in ODD_PERIODS.items():
        yield name, scaled(0, slice(start - first, start - last), factor)
    distances = np.square(panel.outcome[:, :start] - panel.outcome[0, :start]).sum(axis=1)
    nearest = int(np.argmin(np.where(panel.assignment.is_donor, distances, np.inf)))
    middle = (start + len(panel.periods)) // 2
    yield SPIKE, scaled(0, slice(-1, None), 10.0)
    yield CENTS, scaled(slice(None), slice(-1, None), 100.0)
    yield CLOSES, scaled(nearest, slice(start, None), 0.0)
    yield TYPO, scaled(nearest, slice(middle, middle + 1), 10.0)


class Job(NamedTuple):
    covers: bool
    doubtful: bool
    above_a_note: set[str]
    width: float
    """Over the clean job's, once that is known."""
    seconds: float
    checking_seconds: float


def run_job(panel: Panel, edition: int) -> Job:
    spent = []

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            before = time.process_time()
            found = check(*arguments)
            spent.append(time.process_time() - before)
            return found

        return call

    checks = {name: timed(getattr(effects, name)) for name in CHECKS}
    with patch.multiple(effects, **checks):
        started = time.process_time()
        result, _ = effects.estimate_effects(auto, AutoOptions(edition=edition), panel, Run(STUDY))
        seconds = time.process_time() - started
    assert isinstance(result, EffectsResult)
    att, codes = result.att, {each.code for each in result.warnings if each.severity != "note"}
    covers = att.lower is not None and att.upper is not None and att.lower <= 0 <= att.upper
    return Job(covers, result.judge() == "doubtful", codes, width(att), seconds, sum(spent))


def jobs_of(data: Untreated, draws: int, edition: int) -> Iterator[tuple[str, str, Job]]:
    """By the treated units and the fault. The first treated unit runs through the sizes."""
    random, units = np.random.default_rng(0), len(data.outcomes)
    for name, count in {"1": 1, "3": 3, "Half": units // 2}.items():
        for first in data.by_size(draws):
            others = random.choice(np.delete(np.arange(units), first), count - 1, replace=False)
            panel = data.treating(np.append(first, others))
            clean = run_job(panel, edition)
            yield name, CLEAN, clean._replace(width=1.0)
            for fault, spoiled in faulty(panel, data.pre_periods) if name != "Half" else ():
                job = run_job(spoiled, edition)
                yield name, fault, job._replace(width=job.width / clean.width)


def row_of(fault: str, jobs: list[Job]) -> list[str]:
    flags = [(j.covers, j.covers or j.doubtful, j.doubtful, bool(j.above_a_note)) for j in jobs]
    covered, either, doubtful, warned = np.mean(flags, axis=0)
    ratio = np.nanmedian([job.width for job in jobs])
    met = either >= 0.92
    if fault == CLEAN:
        met = 0.94 <= covered <= 0.975 and doubtful <= 0.03 and warned <= 0.15
    elif fault in (SPIKE, CENTS):  # Nothing is remedied, so the warning must say it.
        either = np.mean([j.covers or "odd_treated_period" in j.above_a_note for j in jobs])
        met = either >= 0.92
    elif fault in (CLOSES, TYPO):
        met = covered >= 0.92 and ratio <= 1.25
    shares = (f"{share:.1%}" for share in (covered, either, doubtful, warned))
    return [*shares, f"{ratio:.2f}", verdict(met)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--edition", type=int, default=3, help="edition 2 only warns")
    parser.add_argument("--use", nargs="+", default=["design", "check"], help="which panels")
    parser.add_argument("--draws", type=int, help="how many studies of each kind on each panel")
    arguments = parser.parse_args()
    if arguments.data is None:
        return
    draws = arguments.draws or (10 if arguments.full else 2)
    header = ["Treated", "Fault", "Covered", "Or doubtful", "Doubtful", "Above a note", "Width", ""]
    for use in arguments.use:
        found = defaultdict(list)
        for data in (each for each in corpus(arguments.data) if each.use == use):
            for treated, fault, job in jobs_of(data, draws, arguments.edition):
                found[treated, fault].append(job)
        rows = [[*key, *row_of(key[1], jobs)] for key, jobs in found.items()]
        print_table(f"The {use} panels, {len(found['1', CLEAN])} jobs a row", header, rows)
        clean = [job for (_, fault), jobs in found.items() if fault == CLEAN for job in jobs]
        checking = sum(job.checking_seconds for job in clean)
        share = checking / (sum(job.seconds for job in clean) - checking)
        print(f"\nThe checks add {share:.1%} to the clean jobs' time: {verdict(share <= 0.1)}")
        print("Above a note:", dict(Counter(code for job in clean for code in job.above_a_note)))


if __name__ == "__main__":
    main()
