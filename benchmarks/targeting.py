"""TSC on its paper's generators, and the coverage of intervals with cross-fitted outcome models."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.coverage import HIGHEST, LOWEST, ONE, measure
from benchmarks.harness import argument_parser, print_table, verdict
from service.methods.cohort import CohortOptions
from service.methods.weighting import (
    AugmentedScOptions,
    PlugInOptions,
    ScOptions,
    TscOptions,
)
from service.panels.grid.blocks import DonorRule, cut_blocks
from service.panels.grid.panel import Panel
from service.schemas.base import Floats
from service.schemas.study import Study
from simulations.factor_model import treated_panel
from simulations.tsc_generators import DESIGNS, Simulated, simulate_tsc
from workers.cohorts.cohort import Cohort
from workers.context import Run
from workers.estimators import registry
from workers.study import splitting

HORIZON = 10
VARIANTS: dict[str, CohortOptions] = {
    "sc": ScOptions(),
    "tsc": TscOptions(),
    "tsc, shrink 1": TscOptions(shrink=1),
    "tsc, shrink 1, prediction": TscOptions(shrink=1, direction="prediction"),
    "augmented_sc": AugmentedScOptions(),
    "plug_in": PlugInOptions(),
}
RUN = Run(Study.model_validate({"panel": {"unit": "unit", "time": "time", "outcome": "y"}}))


def only_cohort(panel: Panel) -> Cohort:
    """A panel with one start, as a job would present it to a method."""
    panel = splitting.in_data_order(panel)
    (block,) = cut_blocks(panel.assignment, np.isfinite(panel.outcome), DonorRule())
    return splitting.cohort_of(panel, block, panel.outcome)


def predict(options: CohortOptions, draw: Simulated) -> Floats:
    """The first unit's last periods."""
    periods = draw.outcome.shape[1]
    covariates = {f"x{k}": np.outer(x, np.ones(periods)) for k, x in enumerate(draw.covariates.T)}
    panel = replace(treated_panel(draw.outcome, [periods - HORIZON]), covariates=covariates)
    fit = registry.COHORT_METHODS[options.method].fit(options, only_cohort(panel), RUN)
    predicted: Floats = fit.prediction.counterfactual[0, -HORIZON:]
    return predicted


def accuracy_row(design: str, binary: bool, draws: int) -> list[str]:
    panels = [
        simulate_tsc(np.random.default_rng(seed), design, binary=binary) for seed in range(draws)
    ]
    truth = np.array([panel.outcome[0, -HORIZON:] for panel in panels])
    paths = np.array([[predict(each, panel) for panel in panels] for each in VARIANTS.values()])
    errors = np.sqrt(np.square(paths - truth).mean(axis=2)).mean(axis=1)
    outside = dict(zip(VARIANTS, (np.abs(paths - 0.5) > 0.5 + 1e-9).mean(axis=(1, 2)), strict=True))
    targeted = max(share for name, share in outside.items() if name.startswith("tsc"))
    return [
        f"{design}, {'binary' if binary else 'continuous'}",
        *(f"{error / errors[0]:.2f}" for error in errors[1:]),
        f"{targeted:.1%}, {outside['augmented_sc']:.1%}" if binary else "",
    ]


def coverage_rows(model: str, draws: int) -> Iterator[list[str]]:
    for kind in (PlugInOptions, AugmentedScOptions, TscOptions):
        options = kind.model_validate({"outcome_model": model})
        rates = measure(options, ONE, draws)
        shares = [f"{share:.1%}" for share in (rates.att, rates.periods, rates.power)]
        yield [options.method, *shares, verdict(LOWEST <= rates.att <= HIGHEST)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--coverage", choices=["boosted_trees", "mlp"], help="measure coverage instead; slow"
    )
    arguments = parser.parse_args()
    draws = 500 if arguments.full else 100
    if arguments.coverage:
        print_table(
            f"{ONE.name}, {arguments.coverage}: {draws} draws",
            ["Method", "Coverage of att", "Of single periods", "Power", "92 to 98%"],
            list(coverage_rows(arguments.coverage, draws)),
        )
        return
    print_table(
        f"Mean RMSE over the last {HORIZON} periods as a ratio to sc's: {draws} draws",
        ["Generator", *list(VARIANTS)[1:], "Outside [0, 1]: any tsc, augmented_sc"],
        [accuracy_row(design, binary, draws) for binary in (False, True) for design in DESIGNS],
    )


if __name__ == "__main__":
    main()
