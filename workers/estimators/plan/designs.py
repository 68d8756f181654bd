"""Chooses each design's markets, and works out what its test can detect."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from service.methods.plan import markets
from service.methods.plan.constraints import Rule, least_donors, no_set
from service.methods.plan.history import MarketHistory, Task
from service.methods.plan.options import PlanOptions
from service.panels.grid.panel import Panel
from service.panels.warnings.aggregates import aggregate_donors
from service.schemas.base import Floats, Ints, Notice
from service.schemas.problems import InvalidInput
from service.schemas.results.plan import (
    Design,
    DesignPaths,
    PlanDiagnostics,
    PlannedTest,
    PlanParameters,
    PlanResult,
    PowerPoint,
    Search,
)
from service.wording import counted, name_some
from workers.context import JobOutput, Run
from workers.estimators.plan.placebo_test import (
    PlaceboTest,
    placebo_groups,
    spread,
    too_few_placebos,
)
from workers.kernels.planning import search
from workers.kernels.planning.backtest import Backtest, Neighbours
from workers.kernels.planning.power import PowerCurve, power_curve
from workers.kernels.planning.regression import fit, tune

TUNING_WINDOWS, SEARCH_WINDOWS, REHEARSALS = 6, 10, 4
# On the promise's scale, not on the test's. Without it the realised power falls short.
MARGIN = 1.15
# The lifts of the power curve, as multiples of the detectable one.
CURVE = np.arange(21) / 10
# A set's loss is below 1 if it meets every constraint, and below 2 if only the budget is broken.
OVER_BUDGET, OVER_LIMITS = 1, 2


def make_plan(options: PlanOptions, history: MarketHistory, run: Run) -> JobOutput:
    panel, refused = history.panel, list(history.refused)
    designs, tests = [], []
    planner = None
    for done, task in enumerate(history.tasks):
        run.monitor.progress("designs", done, len(history.tasks))
        if planner is None or planner.duration != task.duration:
            planner = Planner(options, panel, task.duration, run)
        try:
            design = planner.design(task)
        except InvalidInput as reason:
            refused.append((task.size, task.duration, reason))
            continue
        designs.append(design)
        frozen = {"blank": planner.test.blank, **planner.test.settings._asdict()}
        tests.append(PlannedTest(units=design.units, duration=task.duration, **frozen))
    if not designs:
        raise refused[len(history.refused)][2]
    run.monitor.progress("designs", len(history.tasks), len(history.tasks))

    designs.sort(key=lambda design: design.detectable_lift)
    level, periods = run.study.inference.level, panel.periods
    result = PlanResult(
        method=options.method,
        seed=run.study.seed,
        designs=designs,
        power=options.power,
        sides=options.sides,
        direction=options.tested_direction,
        budget=options.budget,
        diagnostics=PlanDiagnostics(
            markets=len(panel.units),
            left_out=history.left_out,
            periods=len(periods),
            first_period=periods[0],
            last_period=periods[-1],
        ),
        warnings=[
            *panel.warnings,
            *aggregate_donors(panel, run.study.panel, [design.weights for design in designs]),
            *_left_out(refused),
            *_short_history(designs, len(periods)),
            *markets.few_donors(min(design.donors for design in designs)),
            *too_few_placebos(min(design.level for design in designs), level),
            *_over_budget(designs, options.budget),
        ],
    )
    parameters = PlanParameters(
        method=options.method,
        outcome=panel.outcome_name,
        per=run.study.panel.per,
        markets=list(panel.units),
        left_out=history.left_out,
        periods=list(periods),
        level=level,
        seed=run.study.seed,
        designs=tests,
    )
    return JobOutput(result, parameters)


@dataclass(frozen=True)
class Planner:
    """Makes the designs of one duration."""

    options: PlanOptions
    panel: Panel
    duration: int
    run: Run

    @cached_property
    def test(self) -> PlaceboTest:
        periods, checkpoint = len(self.panel.periods), self.run.monitor.checkpoint
        origins = self._origins(periods, TUNING_WINDOWS)
        settings = tune(self.panel.outcome, origins, self.duration, checkpoint)
        blank = markets.blank_periods(periods, self.duration)
        return PlaceboTest(settings, self.duration, blank, checkpoint)

    @cached_property
    def early(self) -> Backtest:
        """The windows that the search sees, which end before the blank periods."""
        origins = self._origins(len(self.panel.periods) - self.test.blank, SEARCH_WINDOWS)
        test = self.test
        return Backtest(self.panel.outcome, test.settings, origins, self.duration, test.checkpoint)

    def _origins(self, end: int, most: int) -> Ints:
        return spread(max(end // 3, markets.LEAST_FIT), end - self.duration, most)

    def design(self, task: Task) -> Design:
        treated, how = self.choose(task)
        return self.assess(task, treated, how)

    def loss(self, task: Task) -> search.Loss:
        """Ranks sets by their backtest error over their volume, after all that break no rule."""
        neighbours = Neighbours.of(task.constraints.adjacent)
        most_error = self._affordable_error(task)

        def loss(sets: Ints) -> Floats:
            losses = OVER_LIMITS + task.constraints.excess(sets)
            allowed = losses == OVER_LIMITS
            sets = sets if allowed.all() else sets[allowed]
            error = self.early.errors(sets, neighbours)
            within = error / (error + task.volumes[sets].sum(axis=1).clip(min=1e-300))
            losses[allowed] = np.where(
                error <= most_error, within, OVER_LIMITS - most_error / error.clip(min=1e-300)
            )
            return losses

        return loss

    def _affordable_error(self, task: Task) -> float:
        """The backtest error whose investment is the budget. No set's blank periods decide it."""
        cost, budget = self.options.cost_per_outcome, self.options.budget
        if cost is None or budget is None or task.size == len(task.constraints.fixed):
            return np.inf
        shift = self._curve(self.panel.outcome, task.size).shift_for(self.options.power)
        return budget / (cost * self.duration * MARGIN * shift) if shift else np.inf

    def choose(self, task: Task) -> tuple[Ints, Search]:
        fixed, free, loss = task.constraints.fixed, task.constraints.free, self.loss(task)
        places = task.size - len(fixed)
        how: Search
        if not places:
            best, how = fixed, "none"
        elif search.is_exhaustive(len(free), places):
            best, how = search.best_of_all(loss, fixed, free, places), "exhaustive"
        else:
            random = np.random.default_rng(self.run.study.seed)
            first = random.choice(free, places, replace=False)
            if task.feasible is not None:
                first = np.setdiff1d(task.feasible, fixed)
            stage = f"choosing {task.size} markets for {counted(self.duration, 'period')}"
            progress = partial(self.run.monitor.progress, stage)
            best, how = search.best_by_swaps(loss, fixed, free, first, random, progress), "swaps"
        if (least := loss(best[None])[0]) > OVER_BUDGET:
            raise no_set(task.size, self._broken(task, best, least), proved=how != "swaps")
        return np.sort(best), how

    def _broken(self, task: Task, best: Ints, loss: float) -> list[Rule]:
        """What stops even the best set, and then whatever else narrows the choice."""
        options, constraints, named = self.options, task.constraints, {}
        if loss <= OVER_LIMITS and options.budget:
            needed = options.budget / max(OVER_LIMITS - loss, 1e-16)
            named["budget"] = (
                f"budget of {options.budget:g} (the cheapest needs about {needed:.3g})"
            )
        elif constraints.donors_lacking(best[None])[0]:
            named["neighbours"] = f"neighbours, which must leave {least_donors(task.size)} donors"
        for option in "must_treat", "never_treat":
            if labels := getattr(options, option):
                named[option] = f"{option} ({name_some(labels)})"
        return [*(Rule(*each, np.empty(0), 0, 0) for each in named.items()), *constraints.limits]

    def _curve(self, donors: Floats, size: int) -> PowerCurve:
        groups = placebo_groups(len(donors), size, self.run.study.seed)
        rehearsals = self.test.rehearsals(
            donors, groups, donors.shape[1], self.duration, REHEARSALS
        )
        scores = [gap.mean(axis=1) / np.sqrt(squared[:, 0]) for gap, squared in rehearsals]
        return power_curve(scores, self.run.study.inference.level, self.options.sides)

    def assess(self, task: Task, treated: Ints, how: Search) -> Design:
        """Nothing may be chosen again by these figures: that would use up the blank periods."""
        panel, options, size = self.panel, self.options, task.size
        near = task.constraints.neighbours_of(treated)
        donors = np.setdiff1d(np.arange(len(panel.units)), np.append(treated, near))
        outcomes, own = panel.outcome[np.append(treated, donors)], np.arange(size)[None]
        volume = float(task.volumes[treated].sum())
        origins = self.test.blank_origins(len(panel.periods))
        if volume <= 0 or not np.ptp(outcomes[:size, origins[0] :], axis=1).any():
            raise InvalidInput(
                f"The outcome of {name_some(panel.names(treated))} does not change, "
                f"or has no volume, from {panel.periods[origins[0]]} on, so the history cannot "
                "show what a test there would detect. Treat other markets.",
                "/estimator/must_treat",
            )
        start = len(panel.periods)
        fits = self.test.blank_fits(outcomes, start)
        blank = [fitted.gaps(outcomes[:, window.start :], own)[0] for fitted, window in fits]
        error = np.sqrt(np.mean([gaps[: self.duration] ** 2 for gaps in blank]))[None]
        groups = placebo_groups(len(donors), size, self.run.study.seed)
        usual = self.test.usual_error(outcomes[size:], groups, start)
        scale = usual.scales_of(error, self.test.sizes(outcomes, start)[own].sum(axis=1))[0]
        curve = self._curve(outcomes[size:], size)
        shifts = CURVE * curve.shift_for(options.power)
        lifts = shifts * MARGIN * scale / volume
        lift = float(lifts[CURVE == 1][0])
        effect = lift * volume * self.duration

        weights = -fit(outcomes, self.test.settings).contrasts(own[0]).sum(axis=0)[size:]
        early = self.early.errors(treated[None], Neighbours.of(task.constraints.adjacent))[0]
        return Design(
            units=panel.names(treated),
            duration=self.duration,
            share=volume / task.total_volume,
            volume=volume,
            detectable_lift=lift,
            detectable_effect=effect,
            investment=options.cost_per_outcome and options.cost_per_outcome * effect,
            level=min(self.run.study.inference.level, round(1 - curve.powers[0], 12)),
            power=[
                PowerPoint(lift=each, power=power)
                for each, power in zip(lifts, curve.power_at(shifts), strict=True)
            ],
            search=how,
            search_error=early / volume,
            blank_error=error[0] / volume,
            donors=len(donors),
            neighbours=panel.names(near),
            weights=dict(zip(panel.names(donors), weights.tolist(), strict=True)),
            paths=self._paths(outcomes, own, blank, origins),
        )

    def _paths(
        self, outcomes: Floats, own: Ints, blank: list[Floats], origins: Ints
    ) -> DesignPaths:
        """Each blank period as the latest window that began by then forecast it."""
        lengths = np.diff(origins, append=outcomes.shape[1])
        gaps = [each[:length] for each, length in zip(blank, lengths, strict=True)]
        observed = outcomes[own[0], origins[0] :].sum(axis=0)
        return DesignPaths(
            time=list(self.panel.periods[origins[0] :]),
            observed=observed.tolist(),
            synthetic=(observed - np.concatenate(gaps)).tolist(),
        )


def _title(size: int, duration: int) -> str:
    return f"{counted(size, 'market')} for {counted(duration, 'period')}"


def _left_out(refused: list[tuple[int, int, InvalidInput]]) -> list[Notice]:
    titles: dict[str, list[str]] = {}
    for size, duration, reason in refused:
        titles.setdefault(str(reason), []).append(_title(size, duration))
    return [
        Notice(code="design_left_out", message=f"There is no design of {' or '.join(each)}. {why}")
        for why, each in titles.items()
    ]


def _short_history(designs: list[Design], periods: int) -> list[Notice]:
    longest = periods // markets.RELIABLE_DURATIONS
    if not (durations := sorted({each.duration for each in designs if each.duration > longest})):
        return []
    message = (
        f"The history of {periods} periods is less than {markets.RELIABLE_DURATIONS} times the "
        f"duration of {name_some(durations)}. False positives are then more common than the level "
        "says, and the chosen markets may be no better than any others. Add earlier periods, or "
        f"keep the duration to {longest}."
    )
    return [Notice(code="short_history", message=message)]


def _over_budget(designs: list[Design], budget: float | None) -> list[Notice]:
    return [
        Notice(
            code="over_budget",
            message=f"The design of {_title(len(each.units), each.duration)} needs an investment "
            f"of {each.investment:.4g}, above the budget of {budget:g}. With the budget alone its "
            "power is less than promised. No other set was chosen in its place, since choosing by "
            "this figure would make it too hopeful.",
        )
        for each in designs
        if budget and each.investment and each.investment > budget
    ]
