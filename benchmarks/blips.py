"""Speed, memory, accuracy and coverage of synthetic blip effects, on simulated systems."""

import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.blips_peers import explicit_blips
from benchmarks.blips_promotions import answers_and_truths
from benchmarks.blips_trials import coverage, random_paths, squared_errors, typical_error
from benchmarks.harness import argument_parser, median_seconds, print_table, verdict
from service.schemas.results.sequences import Dynamics
from simulations.dynamical import Simulation, simulate
from workers.kernels.blips.fit import Fit, fit_blips
from workers.kernels.blips.plans import Departures

HEADER = ("Figure", "Measured", "Target", "")
Row = tuple[str, ...]


def _datasets(count: int, units: int, **settings: Any) -> Iterator[Simulation]:
    return (simulate(units, seed=seed, **settings) for seed in range(count))


def _fit(simulation: Simulation, draws: int = 0) -> Fit:
    departures = Departures(simulation.actions, simulation.control, 3)
    return fit_blips(simulation.covariates, simulation.outcome, departures, draws=draws)


def _peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def speed() -> Iterator[Row]:
    few, some, many = (simulate(n, 10, covariate_noise=0.5) for n in (5_000, 10_000, 100_000))
    small, medium, large = (median_seconds(partial(_fit, data)) for data in (few, some, many))
    yield "Fit, 10,000 units", f"{medium * 1e3:.0f} ms", "", ""
    yield "Fit, 100,000 units", f"{large * 1e3:.0f} ms", "", ""
    yield "Their ratio", f"{large / medium:.1f}x", "at most 12x", verdict(large <= 12 * medium)
    peak = _peak_megabytes(partial(_fit, many))
    yield "Memory beyond the input, 100,000", f"{peak:.0f} MB", "under 100 MB", verdict(peak < 100)
    drawn = median_seconds(partial(_fit, many, 200), repeats=3, warm_up=False)
    yield "Fit and 200 bootstrap draws, 100,000 units", f"{drawn * 1e3:.0f} ms", "", ""
    explicit = partial(explicit_blips, few.covariates, few.outcome, few.actions, 3)
    seconds = median_seconds(explicit, repeats=3)
    times = f"{seconds / small:.1f}x ({seconds * 1e3:.0f} ms / {small * 1e3:.0f} ms)"
    yield "Explicit weights / fit, time at 5,000 units", times, "", ""
    theirs, ours = _peak_megabytes(explicit), _peak_megabytes(partial(_fit, few))
    sizes = f"{theirs / ours:.0f}x ({theirs:.0f} MB / {ours:.1f} MB)"
    yield "Explicit weights / fit, memory at 5,000 units", sizes, "", ""


def recovery() -> Iterator[Row]:
    for dynamics in ("time_varying", "time_invariant"):
        data = simulate(1000, 8, noise=0, time_invariant=dynamics == "time_invariant")
        worst = np.sqrt(squared_errors(data, random_paths(data, 300), dynamics).max())
        yield f"No noise, {dynamics}: worst of 300", f"{worst:.0e}", "1e-8", verdict(worst < 1e-8)


def accuracy(count: int) -> Iterator[Row]:
    errors = {
        units: typical_error(_datasets(count, units), "time_varying")
        for units in (500, 2000, 20_000)
    }
    for units, error in errors.items():
        yield f"time_varying, N = {units:,}", f"{error:.2f}", "", ""
    slope = np.polyfit(np.log(list(errors)), np.log(list(errors.values())), 1)[0]
    yield "Its power of N", f"{slope:.2f}", "about -0.5", verdict(abs(slope + 0.5) < 0.1)
    for method in ("unrestricted", "dummies"):
        error = typical_error(_datasets(count, 2000), method)
        met = verdict(error > 2 * errors[2000])
        yield f"{method}, N = 2,000", f"{error:.2f}", f"over {2 * errors[2000]:.2f}", met
    others: dict[str, tuple[str, Iterator[Simulation]]] = {
        "time_invariant, on time-varying data": ("time_invariant", _datasets(count, 2000)),
        "time_invariant, on time-invariant data": (
            "time_invariant",
            _datasets(count, 2000, time_invariant=True),
        ),
        "The paper's weights, told the rank": ("explicit", _datasets(count, 2000)),
        "The paper's weights, covariates shifted by 1": (
            "explicit",
            (replace(data, covariates=data.covariates + 1) for data in _datasets(count, 2000)),
        ),
    }
    for name, (method, datasets) in others.items():
        yield f"{name}, N = 2,000", f"{typical_error(datasets, method):.2f}", "", ""


def intervals(count: int) -> Iterator[Row]:
    """Only the settings that meet the method's assumptions have a target."""
    settings: list[tuple[str, Dynamics, dict[str, Any], bool]] = [
        ("Exact features", "time_varying", {}, True),
        ("Feature noise 1", "time_varying", {"covariate_noise": 1}, True),
        ("Feature noise 2", "time_varying", {"covariate_noise": 2}, True),
        ("Feature noise 1, N = 500", "time_varying", {"covariate_noise": 1, "units": 500}, True),
        ("time_invariant, exact", "time_invariant", {"time_invariant": True}, True),
        (
            "time_invariant, feature noise 1",
            "time_invariant",
            {"time_invariant": True, "covariate_noise": 1},
            True,
        ),
        ("30 earlier outcomes", "time_varying", {"covariates": 0, "pre_periods": 30}, False),
        ("12 earlier outcomes", "time_varying", {"covariates": 0, "pre_periods": 12}, False),
        ("4 features, noise 0.5", "time_varying", {"covariates": 4, "covariate_noise": 0.5}, False),
    ]
    for name, dynamics, options, targeted in settings:
        measured = coverage(_datasets(count, **{"units": 2000, **options}), dynamics)
        target = ("92 to 98%", verdict(0.92 <= measured.unit <= 0.98)) if targeted else ("", "")
        yield name, *(f"{part:.1%}" for part in measured), *target


def decisions(count: int) -> Iterator[Row]:
    trials = [answers_and_truths(seed) for seed in range(1, count + 1)]
    for name in trials[0]:
        covered = np.mean([trial[name].covered for trial in trials])
        yield name, f"{covered:.1%}", "92 to 98%", verdict(bool(0.92 <= covered <= 0.98))


def main() -> None:
    full = argument_parser(__doc__).parse_args().full
    print_table("Blips: 10 periods, 3 actions, 20 noisy features", HEADER, speed())
    datasets = 100 if full else 20
    title = f"Blips: RMSE over units and sequences (median of {datasets} datasets, T = 4)"
    print_table(title, HEADER, [*recovery(), *accuracy(datasets)])
    datasets = 400 if full else 100
    print_table(
        f"Blips: coverage of 95% intervals ({datasets} datasets, N = 2,000, T = 4)",
        ("Setting", "Unit", "Unit effect", "Mean", "Mean effect", "Warned", "Unit target", ""),
        intervals(datasets),
    )
    datasets = 200 if full else 50
    title = f"Blips: coverage of effects on the simulated promotions ({datasets} datasets)"
    print_table(title, HEADER, decisions(datasets))


if __name__ == "__main__":
    main()
