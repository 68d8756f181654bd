"""Time-aware synthetic control: a state-space model of the panel, with the treated cells masked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from service.schemas.base import Floats, Ints, Notice, nullable
from service.schemas.naming import name_some
from service.schemas.options.tasc import MAX_AUTO_DIMENSION, SPARE_PERIODS, TascOptions
from service.schemas.problems import EstimationFailed
from service.schemas.results.tasc import DimensionError, TascDiagnostics, TascModel
from workers.context import Monitor, Run
from workers.estimators.cohort import Cohort, CohortFit, Prediction
from workers.estimators.holdout import holdout_periods, sample_units
from workers.estimators.tasc_records import diagnose, restore, store
from workers.kernels.tasc.learning import Fit, Rules, holdout_errors, iterate_imputing, learn
from workers.kernels.tasc.model import Cells, Model, predict, predict_each_hidden, smooth

MAX_HOLDOUT_UNITS = 200
# A larger dimension must lower the holdout error by more than rounding can.
ERROR_RESOLUTION = 1e-6


@dataclass(frozen=True)
class _Problem:
    """Units in rows, standardised, with all that decides how they are fitted."""

    panel: Floats
    """(N, T), NaN in the gaps and the treated cells."""
    scale: float
    pre_periods: int
    fitted_periods: int
    dimension: int
    seed: int
    options: TascOptions
    monitor: Monitor

    @property
    def rules(self) -> Rules:
        options = self.options
        return Rules(
            options.iterations,
            options.tolerance or 0.0,
            options.noise_floor,
            options.constant_state,
            options.diagonal_q,
            options.diagonal_r,
        )

    def learn(self) -> list[Fit]:
        """One fit to the pre-period for each restart."""
        cells, restarts = Cells.of(self.panel[:, : self.pre_periods]), self.options.restarts
        checkpoint = self.monitor.checkpoint
        return list(learn(cells, self.dimension, restarts, self.seed, self.rules, checkpoint))

    def learn_on(self, fit: Fit, targets: Ints) -> Fit:
        """Go on to the post-period, as `fit: full` does."""
        panel = self.panel[:, : self.fitted_periods]
        return iterate_imputing(
            fit, panel, targets, self.pre_periods, self.rules, self.monitor.checkpoint
        )

    def combine(self, predictions: Sequence[tuple[Floats, Floats]]) -> Prediction:
        """The median over restarts, in the outcome's units."""
        mean, variance = predictions[0] if len(predictions) == 1 else np.median(predictions, axis=0)
        return Prediction(mean * self.scale, variance * self.scale**2)


def fit(options: TascOptions, cohort: Cohort, run: Run) -> CohortFit:
    options.check_cells(cohort.donors, cohort.targets, cohort.target_names)
    panel, scale = _standardised(_stacked(cohort), cohort.pre_periods)
    periods = len(cohort.periods) if options.fit == "full" else cohort.pre_periods
    problem = _Problem(
        panel, scale, cohort.pre_periods, periods, options.least_dimension, run.study.seed, options,
        run.monitor,
    )  # fmt: skip
    errors = np.empty(0)
    if options.dimension == "auto":
        errors = _dimension_errors(problem, len(cohort.targets))
        problem = replace(problem, dimension=_best_dimension(errors))
    problem, notices = _without_sparse_donors(problem, cohort)
    pre_fits = fits = problem.learn()
    if options.fit == "full":
        fits = [problem.learn_on(fit, np.arange(len(cohort.targets))) for fit in pre_fits]
    converged = all(fit.converged for fit in (*pre_fits, *fits))
    if options.tolerance is not None and not converged:
        message = (
            f"EM did not reach the tolerance {options.tolerance:g} in {options.iterations} "
            "iterations. Raise either; stopping early is often the more accurate."
        )
        notices.append(Notice(code="not_converged", message=message))

    def with_history(diagnostics: TascDiagnostics) -> TascDiagnostics:
        # Back in the outcome's units, each observed cell's density is `scale` times lower.
        seen = np.isfinite(problem.panel)
        pre_shift = seen[:, : cohort.pre_periods].sum() * np.log(scale)
        diagnostics.log_likelihood = (np.array(pre_fits[0].log_likelihood) - pre_shift).tolist()
        diagnostics.iterations = len(diagnostics.log_likelihood)
        if options.fit == "full":
            full = np.array(fits[0].log_likelihood) - seen.sum() * np.log(scale)
            diagnostics.full_log_likelihood = full.tolist()
        diagnostics.converged = None if options.tolerance is None else converged
        diagnostics.dimension_errors = [
            DimensionError(dimension=index + 1, rmse=error)
            for index, error in enumerate(nullable(errors * scale))
        ]
        return diagnostics

    outcome = _predict(problem, [fit.model for fit in fits], cohort, notices)
    return replace(outcome, diagnostics=lambda: with_history(outcome.diagnostics()))


def apply(options: TascOptions, model: TascModel, cohort: Cohort, run: Run) -> CohortFit:
    panel, scale = _standardised(_stacked(cohort), cohort.pre_periods)
    problem = _Problem(
        panel, scale, cohort.pre_periods, model.fitted_periods, model.dimension, model.seed, options,
        run.monitor,
    )  # fmt: skip
    problem, notices = _without_sparse_donors(problem, cohort)
    return _predict(problem, [restore(fit, scale) for fit in model.fits], cohort, notices)


def _predict(
    problem: _Problem, models: Sequence[Model], cohort: Cohort, notices: Sequence[Notice]
) -> CohortFit:
    cells, targets = Cells.of(problem.panel), len(cohort.targets)
    smoothed = []
    for model in models:
        problem.monitor.checkpoint()
        smoothed.append(smooth(model, cells))
    pairs = list(zip(models, smoothed, strict=True))
    prediction = problem.combine([predict(model, states, targets) for model, states in pairs])
    if not np.isfinite(prediction).all():
        raise EstimationFailed(
            f"The fitted model of dimension {problem.dimension} broke down numerically. Lower "
            "the dimension or the iterations, or raise noise_floor."
        )
    return CohortFit(
        prediction,
        placebos=lambda units: _placebos(problem, targets, units),
        model=lambda: TascModel(
            dimension=problem.dimension,
            units=[*cohort.target_names, *cohort.donor_names],
            periods=list(cohort.periods),
            fitted_periods=problem.fitted_periods,
            seed=problem.seed,
            fits=[store(model, states, problem.scale) for model, states in pairs],
        ),
        diagnostics=lambda: diagnose(*pairs[0], cohort, prediction, problem.options.constant_state),
        warnings=tuple(notices),
    )


def _placebos(problem: _Problem, targets: int, units: Ints) -> Prediction:
    """What a job on the donors alone, at the same dimension, gives for each of `units`.

    No placebo is treated in the pre-period, so one fit to it serves them all.
    """
    start, checkpoint = problem.pre_periods, problem.monitor.checkpoint
    panel, rescale = _standardised(problem.panel[targets:].copy(), start)
    problem = replace(problem, panel=panel, scale=problem.scale * rescale)
    cells = Cells.of(panel, split=start)

    def each_hidden(fit: Fit) -> tuple[Floats, Floats]:
        if problem.options.fit == "pre":
            return predict_each_hidden(fit.model, cells, units, start, checkpoint)
        own_fits = ((problem.learn_on(fit, unit).model, unit) for unit in units[:, None])
        rows = [predict_each_hidden(own, cells, unit, start, checkpoint) for own, unit in own_fits]
        mean, variance = np.concatenate(rows, axis=1)
        return mean, variance

    prediction = problem.combine([each_hidden(fit) for fit in problem.learn()])
    failed = ~np.isfinite(prediction).all(axis=(0, 2)) | ~cells.observed[units].any(axis=1)
    prediction.counterfactual[failed] = prediction.variance[failed] = np.nan
    return prediction


def _stacked(cohort: Cohort) -> Floats:
    targets = len(cohort.targets)
    panel = np.empty((targets + len(cohort.donors), len(cohort.periods)))
    panel[:targets] = np.nan
    panel[:targets, : cohort.pre_periods], panel[targets:] = cohort.targets, cohort.donors
    return panel


def _standardised(panel: Floats, pre_periods: int) -> tuple[Floats, float]:
    """Divide in place by the spread of the pre-period cells, or by their size if they are equal."""
    cells = panel[:, :pre_periods]
    if np.isnan(cells).any():
        cells = cells[~np.isnan(cells)]
    spread, size = float(cells.std()), abs(float(cells.flat[0]))
    scale = spread if spread > 1e-12 * size else size or 1.0
    panel /= scale
    return panel, scale


def _hide_sparse(panel: Floats, pre_periods: int, dimension: int) -> tuple[Floats, Ints]:
    """Blank the units seen too seldom to fix their loadings, which would mislead the smoother."""
    seen = np.isfinite(panel[:, :pre_periods]).sum(axis=1)
    sparse = np.flatnonzero(seen < dimension + SPARE_PERIODS)
    if len(sparse):
        panel = panel.copy()
        panel[sparse] = np.nan
    return panel, sparse


def _without_sparse_donors(problem: _Problem, cohort: Cohort) -> tuple[_Problem, list[Notice]]:
    panel, sparse = _hide_sparse(problem.panel, problem.pre_periods, problem.dimension)
    if not len(sparse):
        return problem, []
    names = (*cohort.target_names, *cohort.donor_names)
    message = (
        f"Observed in fewer than {problem.dimension + SPARE_PERIODS} pre-periods, and so left out "
        f"of the model: {name_some([names[row] for row in sparse])}."
    )
    return replace(problem, panel=panel), [Notice(code="sparse_donors", message=message)]


def _dimension_errors(problem: _Problem, targets: int) -> Floats:
    """The holdout error of each dimension from 1 up; empty if there is no choice to make."""
    pre, periods = problem.pre_periods, problem.panel.shape[1]
    cut = pre - holdout_periods(pre, periods - pre)
    if cut < 4:
        return np.empty(0)
    seen = np.isfinite(problem.panel[:, :pre])
    # The most periods in which half of the donors are seen.
    donor_counts = np.sort(seen[targets:, :cut].sum(axis=1))
    most = min(
        MAX_AUTO_DIMENSION,
        int(donor_counts[len(donor_counts) // 2]) // 2,
        int(seen[:targets].sum(axis=1).min()) // 2,
        (len(donor_counts) + 1) // 2,
        MAX_AUTO_DIMENSION if problem.options.diagonal_r else pre - len(seen) - 1,
    )
    panel, _ = _hide_sparse(problem.panel[:, :pre], cut, most)
    scored = np.flatnonzero(np.isfinite(panel[:, cut:]).any(axis=1))
    if most < 2 or not len(scored):
        return np.empty(0)
    units = scored[sample_units(len(scored), MAX_HOLDOUT_UNITS, problem.seed)]
    return holdout_errors(
        Cells.of(panel[:, :cut]), panel[:, cut:], units, most, problem.rules,
        problem.monitor.checkpoint,
    )  # fmt: skip


def _best_dimension(errors: Floats) -> int:
    if not np.isfinite(errors).any():
        return 1
    return 1 + int(np.argmax(errors <= np.nanmin(errors) + ERROR_RESOLUTION))


def warm_up() -> None:
    """Load every compiled loop, so that no job waits for the compiler."""
    panel = np.sin(np.arange(48.0)).reshape(4, 12)
    checkpoint, units = Monitor().checkpoint, np.arange(2)
    holdout_errors(Cells.of(panel[:, :9]), panel[:, 9:], units, 1, Rules(), checkpoint)
    fit = next(learn(Cells.of(panel), 1, 1, 0, Rules(), checkpoint))
    iterate_imputing(fit, panel, units, 9, Rules(iterations=1), checkpoint)
