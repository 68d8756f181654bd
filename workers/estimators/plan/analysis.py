"""Analyses an experiment by the test that its plan promised.

The test is of the treated markets' sum. As everywhere, `att` is a mean over markets and periods,
so the sum's gaps are divided by the number of markets.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from service.methods.plan.experiment import Experiment
from service.methods.plan.options import PlanOptions
from service.panels.warnings.aggregates import aggregate_donors
from service.schemas.base import Floats, Ints
from service.schemas.results.common import Estimate
from service.schemas.results.effects import (
    CohortDiagnostics,
    EffectsResult,
    EventTimeEffect,
    PanelDiagnostics,
    Placebo,
    PlaceboStudy,
)
from service.schemas.results.plan import Direction, PlanParameters
from service.schemas.results.weighting import UnitWeightingDiagnostics, WeightingDiagnostics
from workers.context import JobOutput, Run
from workers.estimators.plan.placebo_test import (
    PlaceboTest,
    placebo_groups,
    too_few_placebos,
)
from workers.inference.calibration import Margins, calibrate, estimates, listed
from workers.inference.donors import Donors
from workers.inference.looks import look_of, past_horizon, sequential_estimate
from workers.inference.paths import CohortPaths, Errors, Paths
from workers.inference.ratios import cumulative_effect, relative_effect
from workers.inference.totals import natural_sums, totals_of, with_spend
from workers.inference.units import Bands, fit_errors, unit_bands
from workers.kernels.planning.power import two_sided
from workers.kernels.planning.regression import Settings, fit

REHEARSALS = 3


@dataclass(frozen=True)
class BlankScaled(CohortPaths):
    """Paths whose variances are out-of-sample errors, and so serve as scales unchanged."""

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.treated.gap, self.treated.variance)

    @cached_property
    def placebo_errors(self) -> Errors:
        return Errors(self.placebos.gap, self.placebos.variance)


def analyse(options: PlanOptions, experiment: Experiment, run: Run) -> JobOutput:
    plan: PlanParameters = run.learned
    panel, size, start = experiment.panel, experiment.size, experiment.start
    design = experiment.design
    inference = run.study.inference.model_copy(update={"calibration": "rank"})
    settings = Settings(design.memory, design.ridge, design.decay)
    test = PlaceboTest(settings, design.duration, design.blank, run.monitor.checkpoint)
    treated, donors = panel.outcome[:size], panel.outcome[size:]
    groups, singles = (placebo_groups(len(donors), each, plan.seed) for each in (size, 1))

    # Each market's counterfactual is its own regression on the donors. Theirs add up to the sum's.
    fitted = fit(panel.outcome[:, :start], settings)
    contrasts = fitted.contrasts(np.arange(size))
    weights, intercepts = -contrasts[:, size:], contrasts @ fitted.level
    counterfactuals = intercepts[:, None] + weights @ donors
    usual, usual_alone = (test.usual_error(donors, each, start) for each in (groups, singles))
    own = np.arange(size)[None]
    scale = usual.scales_of(*test.scales(panel.outcome, own, start))
    scales = usual_alone.scales_of(*_market_errors(test, panel.outcome, size, start))
    variances = np.broadcast_to(scales[:, None] ** 2, treated.shape)
    markets = BlankScaled(
        start,
        Paths(treated, counterfactuals, variances),
        _mean_paths(test, donors, singles, start, usual_alone.scales),
        len(donors),
        per=None if panel.per is None else panel.per[:size],
        spend=None if panel.spend is None else panel.spend[:size],
    )
    pooled = BlankScaled(
        start,
        _mean_paths(test, panel.outcome, own, start, scale),
        _mean_paths(test, donors, groups, start, usual.scales),
        len(donors),
    )

    observed = len(panel.periods) - start
    baseline = float(pooled.treated.counterfactual[0, start:].mean())
    symmetric = _symmetric_estimate(pooled, two_sided(inference.level, options.sides))
    att, relative = (
        _one_sided(each, options.tested_direction)
        for each in (symmetric, relative_effect(symmetric, baseline))
    )
    sums, cells = natural_sums([markets], logged=False), size * observed
    spend, is_rate = run.study.panel.total_spend or sums.spend.item(), panel.per is not None
    totals = with_spend(cumulative_effect(att, cells), relative, spend)
    if is_rate:  # The promised test is of the rates' sum, which weighs the markets otherwise.
        (totals,) = totals_of(sums, Donors(run), False, spend)
    notices = [*panel.warnings, *too_few_placebos(att.level or 0, inference.level)]
    sequential = look = None
    if horizon := inference.horizon:
        if observed > horizon:
            notices.append(past_horizon(observed, horizon))
        else:
            rehearsals = test.rehearsals(donors, groups, start, horizon, REHEARSALS)
            sequential = sequential_estimate(
                Errors(*(table[:, start:] for table in pooled.errors)).running(),
                Errors(*(table[:, start:] for table in pooled.placebo_errors)).running(),
                [each.running() for each in rehearsals],
                inference.level,
                pooled.resolution,
            )
        share = relative_effect(sequential, baseline) if sequential else None
        so_far = None
        if sequential and share and not is_rate:
            so_far = with_spend(cumulative_effect(sequential, cells), share, spend)
        look = look_of(observed, horizon, sequential, share, so_far)

    names, first_treated = panel.units[:size], panel.periods[start]
    bands = unit_bands(markets, inference)
    units = [
        bands.unit_effects(row, name, first_treated, panel.periods).model_copy(
            update={"weights": dict(zip(panel.units[size:], weights[row].tolist(), strict=True))}
            | {"state": ["untreated"] * start + ["treated"] * observed}
            | ({"att": att} if size == 1 else {})
        )
        for row, name in enumerate(names)
    ]
    diagnostics = WeightingDiagnostics(
        converged=True,
        units=[
            UnitWeightingDiagnostics(
                unit=name,
                effective_donors=np.abs(row).sum() ** 2 / (row @ row) if row.any() else None,
                negative_weight=np.abs(row[row < 0]).sum(),
                intercept=intercept,
                scale_rmse=np.sqrt(variance[0]),
            )
            for name, row, intercept, variance in zip(
                names, weights, intercepts, variances, strict=True
            )
        ],
    )
    result = EffectsResult(
        method=options.method,
        seed=plan.seed,
        inference="placebo",
        att=att,
        relative_effect=relative,
        basis="donors",
        cumulative_effect=cumulative_effect(att, cells),
        **dict(totals),
        sequential=sequential,
        look=look,
        band=inference.band,
        units=units,
        event_time=_event_time(unit_bands(pooled, inference), size) if size > 1 else [],
        placebos=[_placebo_study(experiment, markets, size + singles[:, 0])],
        diagnostics=PanelDiagnostics(
            donors=len(donors),
            cohorts=[
                CohortDiagnostics(first_treated=first_treated, units=list(names), fit=diagnostics)
            ],
        ),
        warnings=notices + aggregate_donors(panel, run.study.panel, [u.weights for u in units]),
    )
    return JobOutput(result, plan)


def _market_errors(
    test: PlaceboTest, outcomes: Floats, size: int, start: int
) -> tuple[Floats, Floats]:
    """Each treated market's error in the blank periods, given the donors alone, and its size."""
    gaps = np.array(
        [
            fitted.contrasts(np.arange(size)) @ (outcomes[:, window] - fitted.level[:, None])
            for fitted, window in test.blank_fits(outcomes, start)
        ]
    )
    return np.sqrt(np.mean(gaps**2, axis=(0, 2))), test.sizes(outcomes[:size], start)


def _mean_paths(
    test: PlaceboTest, outcomes: Floats, groups: Ints, start: int, scales: Floats
) -> Paths:
    """The mean of each group's markets, in every period."""
    gap, squared_scale = test.errors(outcomes, groups, start, slice(None), scales)
    observed = np.mean([outcomes[members] for members in groups.T], axis=0)
    size = groups.shape[1]
    return Paths(observed, observed - gap / size, squared_scale / size**2)


def _symmetric_estimate(pooled: CohortPaths, level: float) -> Estimate:
    effect, squared_scale = pooled.errors.mean_over(pooled.is_post)
    scores = pooled.placebo_errors.mean_over(pooled.is_post).scores
    margins = calibrate(effect, np.sqrt(squared_scale), scores, level, resolution=pooled.resolution)
    return estimates(effect[0], Margins(*(table[0] for table in margins)))[0]


def _one_sided(symmetric: Estimate, direction: Direction | None) -> Estimate:
    """Opens one end of an interval, which halves the chance that it misses."""
    if not direction or symmetric.level is None or symmetric.p_value is None:
        return symmetric
    rising = direction == "increase"
    agrees = ((symmetric.estimate or 0) > 0) == rising
    return symmetric.model_copy(
        update={
            "upper" if rising else "lower": None,
            "level": (1 + symmetric.level) / 2,
            "p_value": symmetric.p_value / 2 if agrees else 1 - symmetric.p_value / 2,
        }
    )


def _event_time(pooled: Bands, size: int) -> list[EventTimeEffect]:
    margins = Margins(*(table[0] for table in pooled.cells))
    effects = estimates(pooled.cohort.errors.gap[0], margins)
    return [
        EventTimeEffect(event_time=time, units=size, **dict(effect))
        for time, effect in enumerate(effects, start=-pooled.cohort.pre_periods)
    ]


def _placebo_study(experiment: Experiment, markets: CohortPaths, rows: Ints) -> PlaceboStudy:
    """The single donors with which each treated market is compared."""
    panel, gaps = experiment.panel, markets.placebo_errors.gap
    errors = listed(fit_errors(gaps, markets))
    return PlaceboStudy(
        first_treated=panel.periods[experiment.start],
        time=list(panel.periods),
        units=[
            Placebo(
                unit=panel.units[row], pre_rmse=pre, post_rmse=post, rmse_ratio=ratio, effect=gap
            )
            for row, (pre, post, ratio), gap in zip(rows, errors, listed(gaps), strict=True)
        ],
        failed=0,
    )
