"""Between a method's arrays and the stored model and diagnostics."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from service.schemas.base import Floats
from service.schemas.results.weighting import (
    TargetedPeriod,
    Targeting,
    UnitWeightingDiagnostics,
    UnitWeights,
    WeightingDiagnostics,
    WeightingModel,
)
from workers.cohorts.cohort import Cohort
from workers.context import Monitor
from workers.estimators.weighting.weighing import Tilting, Weighing


def fingerprint(cohort: Cohort) -> str:
    digest = sha256()
    for values in cohort.features():
        # Single precision lets the same data match after a round trip through another format.
        mantissas, exponents = np.frexp(values + 0.0)
        digest.update(mantissas.astype("<f4").tobytes() + exponents.astype("<i2").tobytes())
    return digest.hexdigest()


def stored_model(
    weighing: Weighing,
    cohort: Cohort,
    scale_rmse: Floats,
    seed: int,
    digest: str | None,
    monitor: Monitor,
) -> WeightingModel:
    intercepts, adjustments = weighing.intercepts(cohort), weighing.adjustments
    units = []
    for row, name in enumerate(cohort.target_names):
        monitor.checkpoint()
        weights = _named(weighing.weights[row], cohort.donor_names)
        tilting = weighing.tiltings and weighing.tiltings[row]
        units.append(
            UnitWeights(
                unit=name,
                weights=weights,
                intercept=intercepts[row],
                adjustments=None if adjustments is None else adjustments[row].tolist(),
                targeting=_targeting(tilting, weights, cohort) if tilting else None,
                importances=weighing.importances[row] if weighing.importances else None,
                scale_rmse=scale_rmse[row],
            )
        )
    return WeightingModel(
        periods=list(cohort.periods),
        time_weights=None if weighing.time_weights is None else weighing.time_weights.tolist(),
        rank=weighing.rank,
        ridge=weighing.ridge,
        units=units,
        seed=seed,
        fingerprint=digest,
    )


def stored_weighing(model: WeightingModel, cohort: Cohort) -> Weighing:
    """The part of a model that holds for any period and any outcome."""
    weights = [[unit.weights.get(name, 0.0) for name in cohort.donor_names] for unit in model.units]
    return Weighing(
        weights=np.array(weights),
        time_weights=None if model.time_weights is None else np.array(model.time_weights),
        rank=model.rank,
        ridge=model.ridge,
        importances=[unit.importances for unit in model.units if unit.importances],
    )


def diagnostics_of(weighing: Weighing, model: WeightingModel) -> WeightingDiagnostics:
    return WeightingDiagnostics(
        converged=weighing.converged,
        rank=model.rank,
        ridge=model.ridge,
        time_weights=model.time_weights,
        units=[_unit_diagnostics(unit) for unit in model.units],
    )


def _unit_diagnostics(unit: UnitWeights) -> UnitWeightingDiagnostics:
    weights = np.array(list(unit.weights.values()))
    # Squares of the weights themselves underflow when a penalty has all but erased them.
    shares = np.abs(weights) / np.abs(weights).sum()
    return UnitWeightingDiagnostics(
        unit=unit.unit,
        effective_donors=1 / (shares @ shares) if weights.size else None,
        negative_weight=np.abs(weights[weights < 0]).sum() if weights.size else None,
        intercept=unit.intercept,
        scale_rmse=unit.scale_rmse,
        targeting=unit.targeting,
        variant_weights=unit.variant_weights,
    )


def _targeting(tilting: Tilting, start: dict[str, float], cohort: Cohort) -> Targeting:
    names = [cohort.donor_names[donor] for donor in tilting.support]
    periods = zip(
        cohort.periods[cohort.pre_periods :], tilting.weights, *tilting.roots, strict=True
    )
    return Targeting(
        starting_weights=start,
        shrink=tilting.shrink,
        validation_rmse=tilting.validation_rmse,
        periods=[
            TargetedPeriod(
                time=time,
                status="solved" if solved else "no_root",
                epsilon=epsilon,
                weights=_named(weights, names),
            )
            for time, weights, epsilon, solved in periods
        ],
    )


def _named(weights: Floats, names: Sequence[str]) -> dict[str, float]:
    kept = np.flatnonzero(weights)
    return dict(zip([names[at] for at in kept.tolist()], weights[kept].tolist(), strict=True))
