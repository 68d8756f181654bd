"""What both editions of `auto` share: the members, and their weighted sum as one fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from service.methods.auto import MEMBER_OPTIONS
from service.schemas.base import Floats, Ints, Notice
from service.schemas.results.auto import AutoDiagnostics, AutoModel, MemberReport, StoredMember
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.cohorts.method import FIT_FAILURES, CohortMethod, Fitter
from workers.context import Run
from workers.estimators import augmented_sc, kriging, sc, sdid, tasc
from workers.kernels.stacking import unit_rmse

# Backtest errors below these shares of the outcome's size and spread are the solvers' rounding.
SHARE_OF_SIZE, SHARE_OF_SPREAD = 1e-9, 1e-5


class Member(NamedTuple):
    method: str
    shifted: bool

    def shifts(self, paths: Floats, history: Floats) -> Floats:
        """(k,) each unit's last observed gap between its history (k, T0) and its path (k, T)."""
        if not self.shifted:
            return np.zeros(len(paths))
        last = history.shape[1] - 1 - np.isfinite(history[:, ::-1]).argmax(axis=1)
        gaps: Floats = (history - paths[:, : history.shape[1]])[np.arange(len(paths)), last]
        return gaps

    def path(self, paths: Floats, history: Floats) -> Floats:
        """The pre-period is not shifted, so that it still shows how well the method fits."""
        is_post = np.arange(paths.shape[1]) >= history.shape[1]
        shifted: Floats = paths + np.outer(self.shifts(paths, history), is_post)
        return shifted


METHODS: dict[str, CohortMethod] = {
    "kriging": kriging,
    "tasc": tasc,
    "sdid": sdid,
    "augmented_sc": augmented_sc,
    "sc": sc,
}


class Backtest(NamedTuple):
    members: list[Member]
    errors: Floats
    """(members, units, periods), NaN where the outcome is missing."""


def fitter(name: str, run: Run) -> Fitter:
    return Fitter(METHODS[name], MEMBER_OPTIONS[name], run.within(name))


def fit_each(
    methods: Sequence[str], cohort: Cohort, run: Run
) -> tuple[dict[str, CohortFit], dict[str, str]]:
    """The fits that worked, and why the others did not."""
    fits, reasons = {}, {}
    for done, name in enumerate(methods):
        run.monitor.progress("members", done, len(methods))
        needed = MEMBER_OPTIONS[name].min_pre_periods
        if cohort.pre_periods < needed:
            reasons[name] = f"It needs {needed} pre-periods."
            continue
        try:
            fits[name] = fitter(name, run).fit(cohort)
        except FIT_FAILURES as reason:
            reasons[name] = str(reason)
    return fits, reasons


def resolution(history: Floats) -> float:
    cells = history[np.isfinite(history)]
    return float(SHARE_OF_SIZE * np.abs(cells).max() + SHARE_OF_SPREAD * cells.std()) or 1e-100


def _mix(
    weights: Mapping[Member, float], predictions: Mapping[str, Prediction], history: Floats
) -> Prediction:
    terms = []
    for member, weight in weights.items():
        if weight > 0:
            paths, variance = predictions[member.method]
            terms.append(weight * np.array([member.path(paths, history), variance]))
    paths, variance = np.sum(terms, axis=0)
    return Prediction(paths, variance)


def combine(
    weights: Mapping[Member, float],
    fits: Mapping[str, CohortFit],
    cohort: Cohort,
    backtest: Callable[[], Backtest | None],
    notices: Sequence[Notice],
) -> CohortFit:
    used = dict.fromkeys(member.method for member, weight in weights.items() if weight > 0)
    paths = {member: fits[member.method].prediction.counterfactual for member in weights}

    def placebos(units: Ints) -> Prediction:
        predictions = {name: fits[name].placebos(units) for name in used}
        return _mix(weights, predictions, cohort.donors[units, : cohort.pre_periods])

    def model() -> AutoModel:
        members = [
            StoredMember(
                **member._asdict(),
                weight=weight,
                shifts=member.shifts(paths[member], cohort.targets).tolist(),
            )
            for member, weight in weights.items()
        ]
        names = dict.fromkeys(member.method for member in weights)
        return AutoModel(members=members, models={name: fits[name].model() for name in names})

    def diagnostics_given(treated: Floats) -> AutoDiagnostics:
        found, seen = _diagnostics(weights, backtest()), np.isfinite(treated)
        for member, report in zip(weights, found.members, strict=True):
            effects = (treated - member.path(paths[member], cohort.targets))[seen]
            report.estimate = float(effects.mean()) if len(effects) else None
        return found

    warnings = [
        notice.model_copy(update={"message": f"The member {name}: {notice.message}"})
        for name in used
        for notice in fits[name].warnings
    ]
    return CohortFit(
        _mix(weights, {name: fits[name].prediction for name in used}, cohort.targets),
        placebos,
        model,
        diagnostics=lambda: _diagnostics(weights, backtest()),
        diagnostics_given=diagnostics_given,
        warnings=(*notices, *warnings),
    )


def _diagnostics(weights: Mapping[Member, float], backtest: Backtest | None) -> AutoDiagnostics:
    reports = [MemberReport(**member._asdict(), weight=own) for member, own in weights.items()]
    if backtest is None:
        return AutoDiagnostics(members=reports)
    for report, errors in zip(reports, backtest.errors, strict=True):
        report.backtest_rmse = float(unit_rmse(errors).mean())
    combined = np.tensordot(list(weights.values()), backtest.errors, axes=1)
    return AutoDiagnostics(
        members=reports,
        backtest_periods=combined.shape[1],
        backtest_units=len(combined),
        backtest_rmse=float(unit_rmse(combined).mean()),
    )
