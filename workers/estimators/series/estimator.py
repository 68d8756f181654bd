"""Fits each treated unit of a cohort on its own, and says what its history allows."""

from collections.abc import Iterator, Sequence

import numpy as np

from service.methods.series import WINDOW, SeriesOptions
from service.schemas.base import Floats, Ints, Notice
from service.schemas.problems import EstimationFailed
from service.schemas.results.series import ControlReport, SeriesDiagnostics, SeriesModel, SeriesUnit
from service.wording import counted, name_some
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.context import Run
from workers.estimators.series.posing import LEAST_HISTORY, pose
from workers.estimators.series.units import UnitFit, fit_short, fit_unit
from workers.inference.paths import row_rms
from workers.inference.rehearsals import History
from workers.kernels.series.forecast import Problem, forecast

# With less of either, an interval rests mostly on the model.
AMPLE_HISTORY, AMPLE_REHEARSALS = 24, 2


def fit(options: SeriesOptions, cohort: Cohort, run: Run) -> CohortFit:
    seasons = options.seasons
    if seasons is None:
        calendar = cohort.calendar.seasons if cohort.calendar else []
        seasons = [each for each in calendar if each < min(cohort.pre_periods, WINDOW)]
    return _fit(cohort, seasons, None, run)


def apply(options: SeriesOptions, model: SeriesModel, cohort: Cohort, run: Run) -> CohortFit:
    return _fit(cohort, model.seasons, model, run)


def _fit(cohort: Cohort, seasons: list[float], earlier: SeriesModel | None, run: Run) -> CohortFit:
    start, names = cohort.pre_periods, cohort.donor_names
    places = np.arange(len(cohort.periods))
    if cohort.calendar is not None:
        places = np.array([cohort.calendar.places[period] for period in cohort.periods])
        places -= places[0]
    controls = _on_grid(cohort.donors, places)
    units, sparse = list[UnitFit](), set[int]()
    for row, target in enumerate(_on_grid(cohort.targets, places[:start])):
        run.monitor.progress("series", row, len(cohort.targets))
        if (posed := pose(target, controls, seasons)) is None:
            units.append(fit_short(cohort.targets[row], cohort.donors))
            continue
        if earlier is not None and (members := earlier.members[row]) is not None:
            posed = posed._replace(problem=posed.problem._replace(weights=np.array(members)))
        sparse.update(posed.sparse.tolist())
        units.append(fit_unit(posed, places, start, len(names), run.monitor.checkpoint))
    paths, weights = np.array([u.path for u in units]), np.array([u.weights for u in units])
    errors = np.nan_to_num(row_rms((cohort.targets - paths[:, :start])[:, 1:]))
    notices = list(_doubts(cohort, units)) if run.study.inference.method == "placebo" else []
    if sparse:
        message = (
            "These controls lack over half of the pre-periods or over a quarter of the later ones, "
            f"and were left out: {name_some([names[row] for row in sorted(sparse)])}."
        )
        notices.append(Notice(code="sparse_donors", message=message))
    if earlier is not None and not np.allclose(weights, earlier.weights, rtol=1e-6, atol=0):
        message = (
            "The data differ from those of the earlier job, so series solved the controls' weights "
            "again. It kept that job's seasons and its mix of members."
        )
        notices.append(Notice(code="weights_refitted", message=message))
    breaks = {names[row]: period for unit in units for row, period in unit.breaks.items()}
    return CohortFit(
        Prediction(paths, np.broadcast_to(errors[:, None] ** 2, paths.shape)),
        _no_placebos,
        model=lambda: SeriesModel(
            seasons=seasons,
            members=[None if unit.members is None else unit.members.tolist() for unit in units],
            weights=weights.tolist(),
        ),
        diagnostics=lambda: _diagnostics(cohort, seasons, units),
        weights=weights,
        warnings=tuple(notices),
        one_step=paths[:, 1:start],
        history=History(start, [unit.past for unit in units], breaks),
    )


def _on_grid(table: Floats, places: Ints) -> Floats:
    grid = np.full((len(table), places[-1] + 1), np.nan)
    grid[:, places] = table
    return grid


def _no_placebos(_: Ints) -> Prediction:
    raise EstimationFailed("series takes its intervals from history, and has no placebos.")


def _doubts(cohort: Cohort, units: Sequence[UnitFit]) -> Iterator[Notice]:
    names, lengths = np.array(cohort.target_names), np.isfinite(cohort.targets).sum(axis=1)
    rehearsals, horizon = np.array([u.past.rehearsals for u in units]), cohort.future.shape[1]
    if (lacking := np.isnan(rehearsals)).any():
        least = int(lengths[lacking].min())
        has = "is constant" if least >= LEAST_HISTORY else f"has {counted(least, 'outcome')}"
        message = (
            f"There is no interval for {name_some(names[lacking].tolist())}, whose history {has}. "
            f"An interval needs {LEAST_HISTORY} outcomes before the start that are not all the "
            "same. The estimate only carries the last outcome forward. Add earlier periods."
        )
        yield Notice(code="no_interval", message=message)
    if (thin := ~lacking & ((lengths < AMPLE_HISTORY) | (rehearsals < AMPLE_REHEARSALS))).any():
        message = (
            f"The history of {name_some(names[thin].tolist())} has {lengths[thin].min()} outcomes, "
            f"which allow few rehearsals of a forecast over {counted(horizon, 'period')}. The "
            f"interval therefore rests mostly on the model. About {max(AMPLE_HISTORY, 3 * horizon)}"
            " would test it."
        )
        yield Notice(code="few_rehearsals", message=message)


def _diagnostics(cohort: Cohort, seasons: list[float], units: list[UnitFit]) -> SeriesDiagnostics:
    found = []
    for name, unit in zip(cohort.target_names, units, strict=True):
        controls = [
            ControlReport(control=control, weight=weight, explained=explained)
            for control, weight, explained in zip(
                cohort.donor_names, unit.weights.tolist(), unit.explained.tolist(), strict=True
            )
            if weight
        ]
        controls.sort(key=lambda each: -each.explained)
        rehearsals = 0.0 if unit.members is None else unit.past.rehearsals
        found.append(SeriesUnit(unit=name, rehearsals=rehearsals, controls=controls))
    return SeriesDiagnostics(seasons=seasons, units=found)


def warm_up() -> None:
    """Load the compiled loops, so that no job waits for the compiler."""
    values = np.sin(np.arange(16.0)).reshape(2, 8)
    problem = Problem(values[0, :6], np.ones(6, dtype=bool), values[1:], (), ())
    forecast(problem, np.ones((1, 2)), lambda: None)
