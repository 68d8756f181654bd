"""Learns SyncTwin's encoder from histories, stores it, and applies a stored one."""

import base64
import hashlib
from typing import NamedTuple

import numpy as np

from service.methods.synctwin import ENCODER_FORMAT, SyncTwinOptions
from service.panels.histories.building import Histories
from service.panels.histories.clocks import MIN_DONORS, SLACK, usual_gap
from service.panels.records import Codes
from service.schemas.base import Floats, Ints, Notice, nullable
from service.schemas.problems import EstimationFailed
from service.schemas.results.synctwin import (
    Channel,
    LossCurves,
    Restart,
    SyncTwinParameters,
    Tensor,
)
from workers.context import Monitor, Run
from workers.estimators.synctwin.paths import outcome_curves
from workers.kernels.arrays import Singles
from workers.kernels.synctwin.curves import Curves
from workers.kernels.synctwin.matching import exact_twins
from workers.kernels.synctwin.training import Device, Plan, Trained, summarise, train
from workers.kernels.synctwin.visits import FOLLOW_UP_POINTS, Visits

MOST_HELD_OUT = 1000


class Encoding(NamedTuple):
    parameters: SyncTwinParameters
    summaries: Floats
    """(N, K)"""
    restarts: list[Restart]
    warnings: list[Notice]


def digests(histories: Histories, donors: Ints) -> list[str]:
    """Know a control again in later data, by its name and its first follow-up outcome.

    The name alone would mistake another table's unit 1 for this one's.
    """
    firsts = outcome_curves(histories, histories.times >= 0).at(donors, np.zeros(1))[:, 0]
    return [
        hashlib.sha256(f"{histories.records.units[unit]}\n{first:.3e}".encode()).hexdigest()[:16]
        for unit, first in zip(donors.tolist(), firsts.tolist(), strict=True)
    ]


def learn_encoder(
    options: SyncTwinOptions, histories: Histories, run: Run, device: Device
) -> Encoding:
    donors = histories.donors()
    count = min(max(round(options.validation_share * len(donors)), 2), MOST_HELD_OUT)
    held_out = np.sort(np.random.default_rng(run.study.seed).choice(donors, count, replace=False))
    training = np.setdiff1d(histories.records.unit_codes[histories.visits], held_out)
    untrained = _scaling(options, histories, training, np.setdiff1d(donors, held_out))
    visits = _visits(histories, untrained)

    curves = outcome_curves(histories)
    points = min(round(histories.follow_up / histories.step) + 1, FOLLOW_UP_POINTS)
    grid = np.linspace(histories.follow_up, 0, points)[::-1]
    outcome = untrained.channels[0]
    followed = grid <= histories.reach[:, None] + SLACK * histories.step
    standardised = (curves.at(donors, grid) - outcome.mean) / outcome.sd
    visits.outcomes[donors, :points] = np.where(followed[donors], standardised, np.nan)
    plan = Plan(
        untrained.encoder,
        options.dimension,
        options.steps,
        options.patience,
        options.batch_size,
        options.learning_rate,
        (options.reconstruction_weight, options.outcome_weight),
    )

    def attempt(index: int) -> tuple[float, Trained, Floats]:
        def report(step: int) -> None:
            total = options.restarts * plan.steps
            run.monitor.progress("training", index * plan.steps + step, total)

        rng = np.random.default_rng([run.study.seed, index + 1])
        trained = train(visits, training, held_out, plan, rng, device, report)
        summaries = _summaries(trained.encoder, visits, device, run.monitor)
        errors = []
        for unit, twin in zip(held_out, exact_twins(summaries, held_out, donors), strict=True):
            run.monitor.checkpoint()
            predicted = twin.weights @ curves.at(twin.donors, grid)
            errors.append(curves.at(np.array([unit]), grid) - predicted)
        sizes = np.abs(errors)[:, 0][followed[held_out]]
        return float(sizes.sum() / max(sizes.size, 1)), trained, summaries

    attempts = [attempt(index) for index in range(options.restarts)]
    _, chosen, summaries = min(attempts, key=lambda found: found[0])
    restarts = [_restart(trained, error, trained is chosen) for error, trained, _ in attempts]
    warnings = []
    if chosen.best_step == 0:
        cause = "No training step lowered the validation loss" if plan.steps else "steps is 0"
        message = (
            f"{cause}, so the encoder is untrained. Look at the loss curves and learning_rate."
        )
        warnings.append(Notice(code="untrained_encoder", message=message))
    tensors = {name: _pack(values) for name, values in chosen.encoder.items()}
    return Encoding(
        untrained.model_copy(update={"tensors": tensors}), summaries, restarts, warnings
    )


def apply_encoder(
    learned: SyncTwinParameters, histories: Histories, monitor: Monitor, device: Device
) -> Encoding:
    encoder = {name: _unpack(tensor) for name, tensor in learned.tensors.items()}
    summaries = _summaries(encoder, _visits(histories, learned), device, monitor)
    return Encoding(learned, summaries, [], _differences(learned, histories))


def _scaling(
    options: SyncTwinOptions, histories: Histories, training: Ints, supervised: Ints
) -> SyncTwinParameters:
    """Everything but the tensors, from the training units' visits alone."""
    rows = histories.visits & np.isin(histories.records.unit_codes, training)
    channels = []
    for name, column in zip(histories.channels, histories.values[rows].T, strict=True):
        seen = column[~np.isnan(column)]
        mean = float(seen.mean()) if seen.size else 0.0
        varies = seen.size and np.ptp(seen) > 0
        channels.append(Channel(name=name, mean=mean, sd=float(seen.std()) if varies else 1.0))
    automatic = "lstm" if histories.regular else "gru_d"
    return SyncTwinParameters.model_validate(
        {
            "format": ENCODER_FORMAT,
            "method": options.method,
            "encoder": automatic if options.encoder == "auto" else options.encoder,
            "dimension": options.dimension,
            "channels": channels,
            "step_length": histories.step,
            "history_span": histories.usual_span(rows),
            "tensors": {},
            "trained_controls": sorted(digests(histories, supervised)),
        }
    )


def _standardised(values: Floats, scaling: SyncTwinParameters) -> Floats:
    means, sds = np.array([(channel.mean, channel.sd) for channel in scaling.channels]).T
    standardised: Floats = (values - means) / sds
    return standardised


def _visits(histories: Histories, scaling: SyncTwinParameters) -> Visits:
    records, rows = histories.records, histories.visits
    units, times, values = records.unit_codes[rows], histories.times[rows], histories.values[rows]
    if scaling.encoder == "lstm" and not histories.regular:
        units, times, values = _evened(histories, units, times, values)
    return Visits.build(
        _standardised(values, scaling),
        times / scaling.step_length,
        np.bincount(units, minlength=len(records.units)),
        scaling.history_span / scaling.step_length,
    )


def _evened(
    histories: Histories, units: Codes, times: Floats, values: Floats
) -> tuple[Codes, Floats, Floats]:
    """The visits, with each uneven history read at whole steps before its start."""
    count, uneven = len(histories.uneven), np.flatnonzero(histories.uneven)
    curves = [Curves(units.astype(np.int64), times, column, count) for column in values.T]
    lengths = np.round(-curves[0].first[uneven] / histories.step).clip(1, histories.max_history)
    steps = np.arange(-lengths.max(), 0)
    owners, places = np.nonzero(-steps <= lengths[:, None])
    grid = steps * histories.step
    filled = np.column_stack([curve.at(uneven, grid)[owners, places] for curve in curves])
    kept = ~histories.uneven[units]
    units = np.append(units[kept], uneven[owners])
    order = np.argsort(units, kind="stable")
    times, values = np.append(times[kept], grid[places]), np.vstack([values[kept], filled])
    return units[order], times[order], values[order]


def _summaries(
    encoder: dict[str, Singles], visits: Visits, device: Device, monitor: Monitor
) -> Floats:
    total = len(visits.outcomes)
    summaries = summarise(
        encoder, visits, device, lambda done: monitor.progress("encoding", done, total)
    )
    if not np.isfinite(summaries).all():
        raise EstimationFailed(
            "The encoder overflowed. Look for extreme times or values in the data."
        )
    return summaries


def _differences(learned: SyncTwinParameters, histories: Histories) -> list[Notice]:
    """Signs that the job's own data are not of the kind on which the encoder was trained."""
    units = histories.records.unit_codes
    own = histories.visits & ~histories.stored[units]
    # A few units say little about what is usual, so they must differ by more.
    few = len(np.unique(units[own])) < MIN_DONORS
    factor = 5 if few else 2
    gaps = np.diff(histories.times[own])[np.diff(units[own]) == 0]
    step = usual_gap(gaps) if histories.stored.any() and gaps.size else histories.step
    signs = []
    if histories.channels[0] != learned.channels[0].name:
        signs.append(f"the outcome was {learned.channels[0].name}")
    if not 1 / factor <= step / learned.step_length <= factor:
        signs.append(f"visits were {learned.step_length:g} apart, not {step:g}")
    if not 1 / factor <= (span := histories.usual_span(own)) / learned.history_span <= factor:
        signs.append(f"histories were {learned.history_span:g} long, not {span:g}")
    columns = _standardised(histories.values[own], learned).T
    for channel, column in zip(learned.channels, columns, strict=True):
        seen = column[~np.isnan(column)]
        if seen.size and (np.mean(seen**2) > 9 or (not few and 0 < seen.std() < 0.1)):
            signs.append(f"{channel.name} had mean {channel.mean:.3g} and sd {channel.sd:.3g}")
    if not signs:
        return []
    message = (
        f"These data are unlike the encoder's training data, in which {'; '.join(signs[:10])}. "
        "Check their units of measurement, or train again."
    )
    return [Notice(code="unlike_training_data", message=message)]


def _restart(trained: Trained, error: float, chosen: bool) -> Restart:
    curves = [nullable(column) for column in trained.losses.T]
    losses = LossCurves(
        step=trained.steps,
        training_reconstruction=curves[0],
        training_outcome=curves[1],
        validation_reconstruction=curves[2],
        validation_outcome=curves[3],
    )
    return Restart(
        losses=losses, best_step=trained.best_step, validation_error=error, chosen=chosen
    )


def _pack(values: Singles) -> Tensor:
    data = base64.b64encode(values.astype("<f4").tobytes()).decode()
    return Tensor(shape=list(values.shape), data=data)


def _unpack(tensor: Tensor) -> Singles:
    values = np.frombuffer(base64.b64decode(tensor.data), "<f4")
    return values.astype(np.float32).reshape(tensor.shape)
