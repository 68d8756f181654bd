"""LDL cholesterol under a statin: the simulation of Qian et al. (NeurIPS 2021).

A patient's input rate k drives a precursor P and LDL R; the drug level G clears LDL:

    dP/dt = k(floor t) - 0.18 P
    dG/dt = dose(t) - 0.1 G
    dR/dt = 0.18 P - 0.18 R G / (G + 0.1)

Every treated patient has a quartic k, as does a share of the controls; the rest have a linear k.
`python -m simulations.statin` prints the worked example's table.
"""

import sys
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FOLLOW_UP_DAYS = 5
TURNOVER, CLEARANCE, HALF_EFFECT = 0.18, 0.1, 0.1
NOISE_SD = 0.1
SUBSTEPS = 50
CHANNELS = ("x1", "x2", "outcome")
SPLITS = ("test", "validation", "train")


@dataclass(frozen=True)
class Design:
    controls: int = 200
    treated: int = 200
    history: int = 25
    """S: the days before treatment."""
    alike: float = 0.5
    """p0: the share of controls that are of the treated patients' type."""
    kept: float = 1.0
    """m: the chance that a pre-treatment cell is observed."""
    uneven: bool = False
    """Not in the paper: each patient enters up to S/3 days late, is seen at random times about
    every other day before treatment and daily after it, and starts on a date of their own."""
    baseline: float = 0.0
    """Not in the paper: added to every input rate. At 0, half of the patients have a negative
    LDL, which the drug raises, and the effects cancel."""


@dataclass(frozen=True)
class Sample:
    table: pl.DataFrame
    """unit, time, treated, x1, x2, outcome; with uneven visits also index_time."""
    truth: pl.DataFrame
    """unit, time, effect_true for each treated row."""
    means: Floats
    sds: Floats
    """What the channels were standardised by."""


def simulate(design: Design, seed: int = 100) -> dict[str, Sample]:
    """Three independent samples. Seed 100 at p0 = 0.5 gives the paper's patients."""
    patients, noise = np.random.RandomState(seed), np.random.default_rng(seed)
    return {split: _sample(design, split, patients, noise) for split in SPLITS}


def panel_of(table: pl.DataFrame) -> dict[str, object]:
    """A request's `panel` for a sample's table."""
    roles = {"unit": "unit", "time": "time", "outcome": "outcome", "treatment": "treated"}
    index_time = "index_time" if "index_time" in table.columns else None
    return {**roles, "covariates": ["x1", "x2"], "index_time": index_time}


def _input_rates(design: Design, patients: np.random.RandomState) -> Floats:
    """(N, days), controls first. The unused draws keep the stream in step with the paper's."""
    controls = patients.standard_normal((design.controls, 6))
    treated = patients.standard_normal((max(2 * design.controls, design.treated), 6))
    draws = np.vstack([controls, treated[: design.treated]])
    days = design.history + FOLLOW_UP_DAYS
    u = np.arange(days) / days
    rates: Floats = draws[:, [0]] + draws[:, [4]] * (8 * u**4 - 8 * u**2 + 1)
    linear = slice(round(design.alike * design.controls), design.controls)
    rates[linear] = draws[linear, 1:2] * u
    return rates + design.baseline


def _solve(rates: Floats, dosed: NDArray[np.bool_], start: int) -> Floats:
    """(days * SUBSTEPS, 3, N): k, P and R at the end of each Runge-Kutta step."""

    def slope(time: float, state: Floats, rate: Floats) -> Floats:
        drug = dosed * -np.expm1(-CLEARANCE * max(time - start, 0)) / CLEARANCE
        cleared = state[1] * drug / (drug + HALF_EFFECT)
        return np.array([rate - TURNOVER * state[0], TURNOVER * (state[0] - cleared)])

    step = 1 / SUBSTEPS
    state = np.full((2, len(rates)), 0.5)
    path = np.empty((rates.shape[1] * SUBSTEPS, 3, len(rates)))
    for index in range(len(path)):
        time, rate = index * step, rates[:, index // SUBSTEPS]
        first = slope(time, state, rate)
        second = slope(time + step / 2, state + step / 2 * first, rate)
        third = slope(time + step / 2, state + step / 2 * second, rate)
        fourth = slope(time + step, state + step * third, rate)
        state = state + step / 6 * (first + 2 * second + 2 * third + fourth)
        path[index, 0], path[index, 1:] = rate, state
    return path


def _visits(design: Design, rng: np.random.Generator) -> NDArray[np.bool_]:
    """(N, days * SUBSTEPS): whether each patient is seen at the end of each step."""
    size = design.controls + design.treated
    tick = np.arange(1, (design.history + FOLLOW_UP_DAYS) * SUBSTEPS + 1)
    if not design.uneven:
        return np.tile(tick % SUBSTEPS == 0, (size, 1))
    onset = design.history * SUBSTEPS
    entry = rng.integers(1, onset // 3, (size, 1))
    chance = np.where(tick > onset, 1.0, 0.5) / SUBSTEPS
    seen = (rng.random((size, len(tick))) < chance) & (tick > entry)
    # Everyone is seen on entry, on the first treated day, and on the last.
    fixed = (tick == entry) | (tick == onset + SUBSTEPS) | (tick == tick[-1])
    between = (tick > onset) & (tick < onset + SUBSTEPS)
    visits: NDArray[np.bool_] = (seen & ~between) | fixed
    return visits


def _sample(
    design: Design, split: str, patients: np.random.RandomState, rng: np.random.Generator
) -> Sample:
    rates = _input_rates(design, patients)
    dosed = np.arange(len(rates)) >= design.controls
    factual = _solve(rates, dosed, design.history)
    untreated = _solve(rates[dosed], np.zeros(design.treated, bool), design.history)[:, 2]
    daily = factual[SUBSTEPS - 1 :: SUBSTEPS]
    means, sds = daily.mean(axis=(0, 2)), daily.std(axis=(0, 2), ddof=1)

    unit, tick = np.nonzero(_visits(design, rng))
    after = tick >= design.history * SUBSTEPS
    values = (factual[tick, :, unit] - means) / sds + rng.normal(0, NOISE_SD, (len(unit), 3))
    names = [f"{split}_c{index:04}" for index in range(design.controls)]
    names += [f"{split}_t{index:04}" for index in range(design.treated)]
    shift = rng.integers(0, 100, len(rates)) * design.uneven
    days = (tick + 1) / SUBSTEPS + shift[unit]
    values[(rng.random(values.shape) > design.kept) & ~after[:, None]] = np.nan
    treated = after & dosed[unit]
    table = pl.DataFrame(
        {
            "unit": np.array(names)[unit],
            "time": days.round(2) if design.uneven else days.astype(int),
            "treated": treated.astype(int),
            **dict(zip(CHANNELS, values.T, strict=True)),
        },
        nan_to_null=True,
    )
    if design.uneven:
        table = table.with_columns(index_time=design.history + 1 + shift[unit])
    tick, unit = tick[treated], unit[treated]
    effect = (factual[tick, 2, unit] - untreated[tick, unit - design.controls]) / sds[2]
    truth = table.filter(treated).select("unit", "time").with_columns(effect_true=effect)
    return Sample(table, truth, means, sds)


EXAMPLE = Design(controls=300, treated=40, kept=0.8, uneven=True, baseline=2)

if __name__ == "__main__":
    example = simulate(EXAMPLE)["test"].table.with_columns(pl.col("unit").str.slice(5))
    names = {"unit": "patient", "time": "day", "treated": "statin", "index_time": "index_day"}
    names |= {"x1": "intake", "x2": "precursor", "outcome": "ldl"}
    example.rename(names).write_csv(sys.stdout, float_precision=2)
