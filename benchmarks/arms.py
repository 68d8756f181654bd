"""Totals, returns and differences of arms: whether they cover on real panels, and their cost."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.corpus import Untreated, corpus
from benchmarks.harness import argument_parser, print_table
from service.methods.auto import AutoOptions
from service.schemas.base import Floats, Ints
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult
from simulations.factor_model import STUDY, market_outcomes, treated_panel
from workers.context import Run
from workers.estimators import auto
from workers.study.effects import estimate_effects

LIFTS = np.array([0.12, -0.04])
SCALES = ("levels", "log", "per")
LEAST_DONORS = 12


def experiment(outcomes: Floats, start: int, arms: Ints, scale: str = "levels") -> EffectsResult:
    """The first units are treated, in these arms, with a spend of 1 in each cell."""
    panel = treated_panel(outcomes, [start] * len(arms))
    groups = panel.traits.groups.copy()
    groups[: len(arms)] = arms.astype(str).tolist()
    traits, spend = replace(panel.traits, groups=groups), panel.assignment.treated.astype(float)
    panel, fields = replace(panel, traits=traits, spend=spend), {"group": "arm", "spend": "cost"}
    if scale == "log":
        panel, fields["transform"] = replace(panel, outcome=np.log(outcomes)), "log"
    if scale == "per":
        sizes = outcomes[:, :start].mean(axis=1, keepdims=True) + np.zeros(outcomes.shape)
        panel, fields["per"] = replace(panel, outcome=outcomes / sizes, per=sizes), "size"
    study = STUDY.model_copy(update={"panel": STUDY.panel.model_copy(update=fields)})
    result = estimate_effects(auto, AutoOptions(), panel, Run(study)).result
    assert isinstance(result, EffectsResult)
    return result


def covers(found: Estimate | None, truth: float) -> bool:
    assert found is not None and found.lower is not None and found.upper is not None
    return found.lower <= truth <= found.upper


def two_arms(panel: Untreated, size: int, scale: str, random: np.random.Generator) -> list[bool]:
    """Whether the total, the return and the two differences hold their true values."""
    arms, start = np.repeat([0, 1], size), panel.pre_periods
    outcomes = random.permutation(panel.outcomes)
    untreated = outcomes[: len(arms), start:].copy()
    outcomes[: len(arms), start:] *= 1 + LIFTS[arms, None]
    effects = outcomes[: len(arms), start:] - untreated
    gaps = {
        "levels": effects,
        "log": np.log1p(effects / untreated),
        "per": effects / outcomes[: len(arms), :start].mean(axis=1, keepdims=True),
    }[scale]
    result = experiment(outcomes, start, arms, scale)
    assert result.differences
    return [
        covers(result.total_effect, effects.sum()),
        covers(result.return_on_spend, effects.mean()),
        covers(result.differences[0].att, gaps[:size].mean() - gaps[size:].mean()),
        covers(result.differences[0].total_lift, LIFTS[0] - LIFTS[1]),
    ]


def four_arms(panel: Untreated, size: int, random: np.random.Generator) -> list[bool]:
    """Whether any difference of `att`, and any of `total_lift`, is found where there is none."""
    outcomes = random.permutation(panel.outcomes)
    found = experiment(outcomes, panel.pre_periods, np.repeat(np.arange(4), size)).differences or []
    return [
        not all(covers(getattr(each, name), 0.0) for each in found)
        for name in ("att", "total_lift")
    ]


def report_coverage(folder: Path, draws: int) -> None:
    random = np.random.default_rng(0)
    held: dict[tuple[str | int, ...], list[list[bool]]] = {}
    alarms: dict[tuple[str | int, ...], list[list[bool]]] = {}
    for panel in corpus(folder):
        room = len(panel.outcomes) - LEAST_DONORS
        for _ in range(draws if panel.outcomes.min() > 0 else 0):
            for size, scale in ((n, scale) for n in (2, 5) if 2 * n <= room for scale in SCALES):
                found = two_arms(panel, size, scale, random)
                held.setdefault((panel.use, size, scale), []).append(found)
            for size in (n for n in (1, 3) if 4 * n <= room):
                alarms.setdefault((panel.use, size), []).append(four_arms(panel, size, random))
    for title, header, table in (
        ("Two arms: held", ["Scale", "Jobs", "Total", "Return"], held),
        ("Four arms with no effect: a difference found", ["Jobs"], alarms),
    ):
        rows = [
            [*key, len(jobs), *(f"{share:.1%}" for share in np.mean(jobs, axis=0))]
            for key, jobs in sorted(table.items())
        ]
        print_table(title, ["Panels", "Units an arm", *header, "Of att", "Of total_lift"], rows)


def report_cost() -> None:
    outcomes, seconds = market_outcomes(np.random.default_rng(0), 210, 730), [np.inf, np.inf]
    panel = treated_panel(outcomes, [640] * 30)
    works = (
        lambda: estimate_effects(auto, AutoOptions(), panel, Run(STUDY)),
        lambda: experiment(outcomes, 640, np.arange(30) % 10),
    )
    for index in [0, 1] * 4:
        began = time.process_time()
        works[index]()
        seconds[index] = min(seconds[index], time.process_time() - began)
    row = [*(f"{each:.2f} s" for each in seconds), f"{seconds[1] / seconds[0]:.2f}"]
    print_table("30 of 210 markets, 730 days", ["No groups", "Ten groups", "Ratio"], [row])


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    report_cost()
    if arguments.data:
        report_coverage(arguments.data, 10 if arguments.full else 5)


if __name__ == "__main__":
    main()
