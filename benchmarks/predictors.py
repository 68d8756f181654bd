"""The search for importances against pysyncon's, on the studies of docs/evidence/replications.md.

One search can take pysyncon minutes. So it is timed on a few units and stopped at a deadline,
which can only understate its time. With --full it fits every unit to the end.
"""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.coverage import run_study
from benchmarks.harness import argument_parser, print_table, verdict
from benchmarks.targeting import only_cohort
from service.methods.jobs import AcceptedRequest
from service.methods.weighting import ScOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table
from workers.cohorts.cohort import Cohort
from workers.kernels import importances

REQUESTS = Path(__file__).with_name("replications")
TIMED_UNITS, DEADLINE_SECONDS = 3, 15.0
TARGET_SPEEDUP = 50


def pysyncon_seconds(cohort: Cohort, deadline: float) -> float:
    """The CPU time of its default search, or the deadline."""
    assert cohort.windows is not None
    fitted = [period in cohort.windows.fit for period in cohort.periods[: cohort.pre_periods]]
    frame, synth = import_module("pandas").DataFrame, import_module("pysyncon").Synth()
    means = frame(np.vstack([cohort.target_covariates, cohort.donor_covariates]).T)
    outcomes = frame(np.vstack([cohort.targets, cohort.history])[:, fitted].T)
    match, start = synth.w_optimize, time.process_time()

    def match_in_time(**given: Any) -> Any:
        if time.process_time() - start > deadline:
            raise TimeoutError
        return match(**given)

    synth.w_optimize = match_in_time
    with suppress(TimeoutError):
        synth.fit(X0=means.iloc[:, 1:], X1=means[0], Z0=outcomes.iloc[:, 1:], Z1=outcomes[0])
    return min(time.process_time() - start, deadline)


def rows(data: Path, full: bool) -> Iterator[list[str]]:
    settings, deadline = Settings(), np.inf if full else DEADLINE_SECONDS
    importances.warm_up()
    for path in sorted(REQUESTS.glob("*.json")):
        request = AcceptedRequest.model_validate(json.loads(path.read_text()))
        options, name = request.estimator, str(request.data.dataset)
        if not (isinstance(options, ScOptions) and options.predictors):
            continue
        table = read_table(data / "studies" / f"{name}.csv", ReadOptions(), settings)
        read = partial(assign_roles, table, settings=settings)
        panel = options.prepare(options.read_records(request.panel, read), request, None)
        start = time.process_time()
        run_study(options, panel)
        seconds = time.process_time() - start

        cohort = only_cohort(panel)
        fits = [cohort, *map(cohort.placebo_for, range(len(cohort.donors)))]
        timed = fits if full else fits[:: len(fits) // TIMED_UNITS][:TIMED_UNITS]
        peer = np.array([pysyncon_seconds(each, deadline) for each in timed])
        ratio = peer.mean() * len(fits) / seconds
        yield [
            name,
            f"{seconds:.2f} s for {len(fits)}",
            f"{peer.mean():.1f} s",
            f"{len(timed)}, {np.count_nonzero(peer == deadline)}",
            f"{ratio:.0f}x",
            verdict(ratio >= TARGET_SPEEDUP),
        ]


def main() -> None:
    arguments = argument_parser(__doc__).parse_args()
    if arguments.data is None:
        print("The predictors' benchmark needs --data.")
        return
    print_table(
        "sc with predictors: CPU time for the treated unit and all placebos",
        ["Study", "Elsewise", "pysyncon, a unit", "Timed, stopped", "Speed-up", "At least 50x"],
        rows(arguments.data, arguments.full),
    )


if __name__ == "__main__":
    main()
