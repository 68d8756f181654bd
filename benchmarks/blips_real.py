"""Blips where its assumptions are in doubt: starts that follow outcomes, and two real panels."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import argument_parser, print_table, verdict
from service.methods.blips import BlipsOptions
from service.methods.blips_questions import BlipsJob, Question
from service.panels.actions.building import ActionPanel
from service.schemas.problems import InvalidInput
from service.schemas.results.sequences import SequencesResult
from service.schemas.study import Study
from simulations.reactive_starts import EFFECT, Driver, simulate_starts
from tests import inprocess
from workers.context import Run
from workers.estimators.blips import estimate

DRIVERS: tuple[Driver, ...] = ("chance", "traits", "shock", "outcome")
# The last three have too few features to measure the traits, or too few units, and so no target.
DESIGNS: dict[str, dict[str, Any]] = {
    "10 earlier outcomes": {},
    "10 earlier outcomes, autocorrelation 0.5": {"persistence": 0.5},
    "10 covariates, 1 earlier outcome": {"covariates": 10, "pre_periods": 1},
    "6 earlier outcomes": {"pre_periods": 6},
    "3 earlier outcomes": {"pre_periods": 3},
    "10 earlier outcomes, 300 units": {"units": 300},
}
WAGEPAN = {"unit": "nr", "time": "year", "outcome": "lwage", "treatment": "union"}
DEMOCRACY = {"unit": "wbcode2", "time": "year", "outcome": "y", "treatment": "dem"}
PANELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "wagepan": (WAGEPAN, {"covariates": ["educ", "black", "hisp"]}),
    "democracy": (DEMOCRACY, {"covariates": ["tradewb"], "missing": "drop_units"}),
}


def first_period_effect(panel: ActionPanel) -> SequencesResult:
    """What starting in the first period does in that period."""
    study = Study.model_validate({"panel": WAGEPAN, "inference": {"method": "bootstrap"}})
    job = BlipsJob(panel, (Question("start", {0: 1}, 0),), None, ())
    result = estimate(BlipsOptions(), job, Run(study)).result
    assert isinstance(result, SequencesResult)
    return result


def warned_and_covered(datasets: int, driver: Driver, **design: Any) -> tuple[float, float]:
    found = []
    for seed in range(1000, 1000 + datasets):
        result = first_period_effect(
            simulate_starts(**{"units": 2000, **design}, driver=driver, seed=seed)
        )
        effect = result.sequences[0].effect
        covered = (effect.lower or np.inf) <= EFFECT <= (effect.upper or -np.inf)
        found.append(("starts_follow_outcomes" in {each.code for each in result.warnings}, covered))
    warned, covered = np.mean(found, axis=0).tolist()
    return warned, covered


def _starts(datasets: int) -> Iterator[list[str]]:
    for place, (name, design) in enumerate(DESIGNS.items()):
        shares = [warned_and_covered(datasets, driver, **design) for driver in DRIVERS]
        warned = [each[0] for each in shares]
        met = verdict(max(warned[:2]) <= 0.05 and min(warned[2:]) >= 0.9) if place < 3 else ""
        yield [name, *(f"{share:.0%} ({covered:.0%})" for share, covered in shares), met]


def _real(folder: Path) -> Iterator[tuple[str, str, str]]:
    for name, (columns, mends) in PANELS.items():
        requests: dict[str, tuple[dict[str, Any], BlipsOptions]] = {
            "the defaults": (columns, BlipsOptions()),
            "as its refusal advises": (columns | mends, BlipsOptions()),
            "and time_invariant": (columns | mends, BlipsOptions(dynamics="time_invariant")),
        }
        for label, (panel, options) in requests.items():
            try:
                result = inprocess.estimate(options, folder / "studies" / f"{name}.csv", panel)[0]
            except InvalidInput as refusal:
                pointers = ", ".join(error.pointer for error in refusal.errors)
                yield f"{name}, {label}", "refused", pointers
                continue
            effect, answer = result.summary(), "not identified"
            if effect.estimate is not None:
                ends = (
                    "" if effect.lower is None else f" ({effect.lower:.3g} to {effect.upper:.3g})"
                )
                answer = f"{effect.estimate:.3g}{ends}"
            yield f"{name}, {label}", answer, ", ".join(each.code for each in result.warnings)


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    datasets = 100 if arguments.full else 20
    print_table(
        f"Blips: warned that starts follow outcomes (and covered), of {datasets} datasets",
        ["Features", *(f"Starts by {driver}" for driver in DRIVERS), "<= 5% and >= 90%"],
        _starts(datasets),
    )
    if arguments.data:
        print_table("Blips on real panels", ["Request", "Headline", "Notes"], _real(arguments.data))


if __name__ == "__main__":
    main()
