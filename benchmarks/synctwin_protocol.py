"""SyncTwin's accuracy and coverage on the statin simulation, by the paper's protocol."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.harness import print_table, verdict
from service.methods.synctwin import SyncTwinOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.results.effects import EffectsResult
from service.schemas.study import Study
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table
from simulations.statin import CHANNELS, Design, Floats, panel_of, simulate
from workers.context import Run
from workers.execute import execute
from workers.kernels.simplex import simplex_weights

LOSSES = {
    "both": {},
    "reconstruction": {"outcome_weight": 0},
    "outcome": {"reconstruction_weight": 0},
}

# Qian et al., Tables 2, 5 and 6: SyncTwin with both losses, at 200 and at 1,000 controls.
PUBLISHED = {
    Design(): (0.128, 0.094),
    Design(kept=0.7): (0.129, 0.110),
    Design(kept=0.5): (0.143, 0.116),
    Design(kept=0.3): (0.190, 0.141),
    Design(alike=0.25): (0.144, 0.107),
    Design(alike=0.1): (0.324, 0.178),
    Design(history=15): (0.121, 0.097),
    Design(history=45): (0.120, 0.085),
}
CELLS = {
    replace(design, controls=controls): figure
    for design, figures in PUBLISHED.items()
    for controls, figure in zip((200, 1000), figures, strict=True)
}
UNEVEN = Design(kept=0.7, uneven=True)
TARGETS = {
    Design(): 0.128,
    Design(kept=0.5): 0.143,
    Design(controls=1000): 0.100,
    Design(controls=1000, kept=0.5): 0.116,
}
COVERAGE_SAMPLES = 30


class Split(NamedTuple):
    table: pl.DataFrame
    truth: pl.DataFrame


def run_job(
    table: pl.DataFrame, learned: Any = None, placebos: int = 200, **options: Any
) -> tuple[EffectsResult, Any]:
    """A whole job but for the queue: from CSV to the result's and the parameters' JSON."""
    settings = Settings()
    inference = {"method": "placebo", "max_placebos": placebos}
    study = Study.model_validate({"panel": panel_of(table), "inference": inference})
    with tempfile.TemporaryDirectory() as folder:
        table.write_csv(path := Path(folder) / "statin.csv", float_precision=6)
        records = assign_roles(read_table(path, ReadOptions(), settings), study.panel, settings)
    result, parameters = execute(SyncTwinOptions(**options), records, Run(study, learned))
    assert isinstance(result, EffectsResult)
    result.model_dump_json()
    return result, parameters.model_validate_json(parameters.model_dump_json())


def splits_of(design: Design, data: Path | None) -> tuple[Split, Split]:
    """(train, test): the authors' own files where there are some, else this simulator's."""
    if data is None or design not in TARGETS:
        samples = simulate(design)
        train, test = (
            Split(samples[name].table, samples[name].truth) for name in ("train", "test")
        )
        return train, test
    stem = f"{data}/pkpd/pkpd_n{design.controls}"
    files = pl.read_csv(f"{stem}_m{design.kept:g}.csv.gz"), pl.read_csv(f"{stem}_truth.csv.gz")
    train, test = (Split(*(f.filter(split=name) for f in files)) for name in ("train", "test"))
    return train, test


def _follow_up(result: EffectsResult, truth: pl.DataFrame) -> pl.DataFrame:
    rows = [
        (unit.unit, float(time), effect, upper - counterfactual)
        for unit in result.units
        for time, effect, upper, counterfactual in zip(
            unit.time, unit.effect, unit.upper, unit.counterfactual, strict=True
        )
        if upper is not None and counterfactual is not None
    ]
    cells = pl.DataFrame(rows, ["unit", "time", "effect", "margin"], orient="row")
    return truth.cast({"time": pl.Float64}).join(cells, ["unit", "time"], maintain_order="left")


def mean_absolute_error(result: EffectsResult, truth: pl.DataFrame) -> float:
    cells = _follow_up(result, truth)
    return float(np.abs((cells["effect"] - cells["effect_true"]).to_numpy()).mean())


def uncorrected_error(split: Split, encoder: Any, **options: Any) -> float:
    """Of the paper's estimator, which shows what the encoder alone is worth."""
    result = run_job(split.table, encoder, correction="none", **options)[0]
    return mean_absolute_error(result, split.truth)


def coverage(result: EffectsResult, truth: pl.DataFrame) -> Floats:
    """The share of true effects inside the intervals: of visits, of units' means, of the ATT."""
    cells = _follow_up(result, truth)
    visits = (cells["effect"] - cells["effect_true"]).abs() <= cells["margin"]
    means = dict(cells.group_by("unit").agg(pl.mean("effect_true")).iter_rows())
    pairs = [(unit.att, means[unit.unit]) for unit in result.units]
    pairs.append((result.att, cells["effect_true"].mean()))
    inside = [found.lower <= true <= found.upper for found, true in pairs]
    return np.array([visits.mean(), np.mean(inside[:-1]), inside[-1]], dtype=float)


def synthetic_control_error(split: Split, design: Design, channels: Sequence[str]) -> float:
    """Simplex weights on each day's value of these channels, with gaps filled linearly."""
    days = np.arange(-design.history, 0)
    clock = pl.col("time") - (pl.col("index_time") if design.uneven else design.history + 1)
    histories, follow_ups, treated = [], [], []
    for unit in split.table.with_columns(clock=clock).partition_by("unit"):
        times, history = unit["clock"].to_numpy(), []
        for values in unit.select(channels).to_numpy().T:
            seen = (times < 0) & ~np.isnan(values)
            history += [np.interp(days, times[seen], values[seen]) if seen.any() else 0.0 * days]
        histories.append(np.concatenate(history, dtype=np.float64))
        follow_ups.append((times[times >= 0], unit["outcome"].to_numpy()[times >= 0]))
        treated.append(unit["treated"].sum() > 0)
    donors = np.flatnonzero(~np.array(treated))
    pool, effects = np.array(histories)[donors], []
    for target in np.flatnonzero(treated):
        weights = simplex_weights(pool, histories[target]).weights
        times, observed = follow_ups[target]
        used = np.flatnonzero(weights)
        paths = [np.interp(times, *follow_ups[donor]) for donor in donors[used]]
        effects.append(observed - weights[used] @ paths)
    return float(np.abs(np.concatenate(effects) - split.truth["effect_true"].to_numpy()).mean())


def _fresh_coverage(design: Design, encoder: Any, correction: str) -> Iterator[Floats]:
    for seed in range(COVERAGE_SAMPLES // 3):
        for sample in simulate(design, seed).values():
            # As many placebos as a job that trains on these controls would hold out.
            placebos = min(round(SyncTwinOptions().validation_share * design.controls), 200)
            yield coverage(
                run_job(sample.table, encoder, placebos, correction=correction)[0], sample.truth
            )


def report_cell(design: Design, losses: Sequence[str], data: Path | None, covers: bool) -> None:
    train, test = splits_of(design, data)
    exact_sc = synthetic_control_error(test, design, CHANNELS)
    rows: list[tuple[str, str, str, str]] = []

    def add(name: str, error: float, target: float | None = None) -> None:
        judged = (f"<= {target:.3f}", verdict(error <= target)) if target else ("", "")
        rows.append((f"MAE, {name}", f"{error:.3f}", *judged))

    def add_coverage(name: str, shares: Floats) -> None:
        for kind, share in zip(("visits", "units' means", "the ATT"), shares, strict=False):
            judged = ("", "") if kind == "the ATT" else ("92-98%", verdict(0.92 <= share <= 0.98))
            rows.append((f"Coverage of {kind}, {name}", f"{share:.1%}", *judged))

    for loss in losses:
        trained, encoder = run_job(train.table, **LOSSES[loss])
        if loss != "both":
            add(f"uncorrected, {loss} loss alone", uncorrected_error(test, encoder))
            continue
        scored, plain = run_job(test.table, encoder)[0], uncorrected_error(test, encoder)
        add("train then from_job", mean_absolute_error(scored, test.truth), min(plain, exact_sc))
        add("uncorrected", plain, TARGETS.get(design))
        untrained = run_job(train.table, steps=0)[1]
        add("uncorrected, untrained encoder", uncorrected_error(test, untrained))
        if design in TARGETS:
            add_coverage("from_job", coverage(scored, test.truth)[:2])
            rows += _loss_rows(trained)
        if design in TARGETS and design.controls == 200:
            alone = run_job(test.table)[0]
            add("test rows alone", mean_absolute_error(alone, test.truth), TARGETS[design])
            add_coverage("test rows alone", coverage(alone, test.truth)[:2])
            gumbel = uncorrected_error(test, encoder, placebos=20, matching="gumbel")
            add("uncorrected, Gumbel matching", gumbel)
        for correction in ("outcome_model", "none") if covers else ():
            shares = np.mean(list(_fresh_coverage(design, encoder, correction)), axis=0)
            add_coverage(f"{COVERAGE_SAMPLES} fresh samples, correction {correction}", shares)
    add("SC on the outcome", synthetic_control_error(test, design, ["outcome"]))
    add("SC on all channels", exact_sc)
    if design in CELLS:
        add("published SyncTwin", CELLS[design])
    title = f"N0 = {design.controls}, p0 = {design.alike}, m = {design.kept}, S = {design.history}"
    print_table(
        title + ", uneven times" * design.uneven, ["Figure", "Measured", "Target", ""], rows
    )


def _loss_rows(trained: EffectsResult) -> Iterator[tuple[str, str, str, str]]:
    assert trained.diagnostics.kind == "synctwin"
    losses = trained.diagnostics.restarts[0].losses
    for name, curve, bound in (
        ("reconstruction", losses.validation_reconstruction, 0.03),
        ("outcome", losses.validation_outcome, 0.04),
    ):
        early = [v for step, v in zip(losses.step, curve, strict=True) if v and step <= 1000]
        fall = f"{early[0]:.3f} to {min(early):.3f}"
        yield (
            f"Validation {name} loss in 1,000 steps",
            fall,
            f"< {bound}",
            verdict(min(early) < bound),
        )
