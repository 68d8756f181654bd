"""What the shared code adds to a method's own fits: pooling, intervals and the result."""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType

import numpy as np

from benchmarks.harness import argument_parser, median_seconds, print_table, verdict
from service.methods.weighting import ScOptions
from service.panels.grid.panel import Panel
from service.schemas.study import Study
from simulations.factor_model import STUDY, factor_outcomes, treated_panel
from workers.cohorts.cohort import Cohort, CohortFit
from workers.context import JobOutput, Run
from workers.estimators import sc
from workers.study.effects import estimate_effects

# Name, donors, periods, starts, and the most seconds that the shared code may take.
STUDIES = (
    ("One unit, 38 donors, 31 periods", 38, 31, [19], 0.002),
    ("2,000 units at once, 200 donors, 100 periods", 200, 100, [80] * 2000, 2.0),
    ("2,000 units in 40 cohorts, likewise", 200, 100, list(range(50, 90)) * 50, 2.0),
)


def with_fits_done(panel: Panel, study: Study) -> Callable[[], JobOutput]:
    """A study with `sc` whose fits and placebos are computed only the first time."""
    done: dict[int, CohortFit] = {}

    def fit(options: ScOptions, cohort: Cohort, run: Run) -> CohortFit:
        if cohort.pre_periods not in done:
            found = sc.fit(options, cohort, run)
            placebos = found.placebos(np.arange(len(cohort.donors)))
            done[cohort.pre_periods] = replace(found, placebos=lambda _: placebos)
        return done[cohort.pre_periods]

    module = ModuleType("remembered")
    vars(module)["fit"] = fit
    return lambda: estimate_effects(module, ScOptions(), panel, Run(study))


def main() -> None:
    argument_parser(__doc__).parse_args()
    rows = []
    for name, donors, periods, starts, target in STUDIES:
        outcomes = factor_outcomes(np.random.default_rng(0), len(starts) + donors, periods)
        work = with_fits_done(treated_panel(outcomes, starts), STUDY)
        seconds = median_seconds(work, repeats=101 if len(starts) == 1 else 3)
        megabytes = len(work().result.model_dump_json()) / 1e6
        timing = f"{seconds * 1e3:,.1f} ms", f"{target * 1e3:,.0f} ms", verdict(seconds <= target)
        rows.append([name, f"{megabytes:.2f} MB", *timing])
    print_table("The shared code, all placebos", ["Study", "Result", "Time", "Target", ""], rows)


if __name__ == "__main__":
    main()
