"""Checks a plan's request against the history, and states each design's task."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, product
from typing import NamedTuple

import numpy as np

from service.methods.plan import markets
from service.methods.plan.constraints import (
    Constraints,
    Rule,
    feasible_set,
    least_donors,
)
from service.methods.plan.request import PlanRequest
from service.panels.grid.building import build_history
from service.panels.grid.panel import Panel
from service.panels.records import Records, unknown_unit
from service.schemas.base import Floats, Ints, Mask, Notice
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.study import Study
from service.tables.labels import canonical_label, suggestion
from service.wording import counted, name_some, quoted

# Refunds may make a few cells negative. Beyond this share of the whole, it is no volume.
MOST_NEGATIVE = 0.01
# Filled cells are smooth, so the search would favour a market with many.
MOST_FILLED = 0.1


class Task(NamedTuple):
    """One design to find."""

    size: int
    duration: int
    volumes: Floats
    """Each market's mean outcome over the last `duration` periods."""
    total_volume: float
    """That of all markets, with those that were left out."""
    constraints: Constraints
    feasible: Ints | None
    """A set that meets the constraints, if chance may not find one."""


@dataclass(frozen=True)
class MarketHistory:
    panel: Panel
    """No unit is treated."""
    left_out: list[str]
    tasks: list[Task]
    refused: list[tuple[int, int, InvalidInput]]
    """The size, the duration and the reason of each design that cannot be made."""


def prepare_history(options: PlanRequest, records: Records, study: Study) -> MarketHistory:
    _check_request(options, study)
    _check_names(options, records, study)
    whole = build_history(records, study.panel)
    markets.check_outcome(whole.outcome)
    _check_volume(whole.outcome)
    _check_periods(len(whole.periods), options.durations[0])
    if dropped := sorted(set(map(canonical_label, options.must_treat)) - set(whole.units)):
        raise InvalidInput(
            f"must_treat names {name_some(dropped)}, which panel.missing dropped for having gaps. "
            "Fill the gaps, or treat other markets.",
            "/estimator/must_treat",
        )
    required = _marked(whole, options.must_treat)
    left_out, notices = markets.constant_markets(whole, options.durations[0], required)
    panel = whole.part(~left_out).noting(*notices)
    unfit, notices = _unfit_to_treat(options, panel, records, study)
    panel = panel.noting(*notices, *_notices(options, study))

    adjacent = markets.adjacency(panel.units, options.neighbours)
    tasks, refused = [], []
    for duration, size in product(options.durations, options.sizes):
        try:
            _check_periods(len(panel.periods), duration)
            _check_donors(len(panel.units), size, int(left_out.sum()))
            total = float(whole.outcome[:, -duration:].mean(axis=1).sum())
            tasks.append(_task(options, panel, size, duration, total, unfit, adjacent))
        except InvalidInput as reason:
            refused.append((size, duration, reason))
    if not tasks:
        raise refused[0][2]
    return MarketHistory(panel, whole.names(left_out), tasks, refused)


def _check_request(options: PlanRequest, study: Study) -> None:
    markets.check_request(study, options.sides)
    for field in "treated", "treatment", "first_treated":
        if getattr(study.panel, field):
            raise InvalidInput(
                f"A plan is made from a history with no treatment. Leave out panel.{field}, and "
                "end the history before any treatment with panel.end. To assess markets that you "
                "have chosen, name them in must_treat. To analyse a finished experiment, give "
                "its plan's id as from_job.",
                pointer_to("panel", field),
            )
    if study.panel.donors:
        raise InvalidInput(
            "In a plan every untreated market is a donor. Leave out panel.donors. To bar a market "
            "from both roles use panel.exclude, and to keep it as a donor only use never_treat.",
            "/panel/donors",
        )
    for option in "share", "cost_per_outcome":
        if study.panel.per and getattr(options, option):
            raise InvalidInput(
                f"{option} needs an outcome that is a volume, and panel.per makes it a rate. "
                "Leave out one of them.",
                pointer_to("estimator", option),
            )


def _notices(options: PlanRequest, study: Study) -> Iterator[Notice]:
    later = "in the plan itself: give it when you analyse the experiment with from_job"
    yield from markets.unused_inputs(
        study,
        {
            f"inference.horizon {later}": study.inference.horizon is not None,
            f"inference.band {later}": study.inference.band == "simultaneous",
            "regions without per_region": bool(options.regions) and not options.per_region,
        },
    )
    if study.panel.per:
        yield Notice(
            code="summed_rates",
            message="With panel.per, a design adds up its markets' rates, so that each counts "
            "alike whatever its size. Its volume and share are those of the rates.",
        )


def _check_names(options: PlanRequest, records: Records, study: Study) -> None:
    """Refuse unknown markets and regions, since a misspelt one would switch its rule off."""
    known = {*records.units, *map(canonical_label, study.panel.exclude)}
    for place, label in enumerate(options.must_treat):
        records.find_unit(label, pointer_to("estimator", "must_treat", place))
    named: dict[str, list[str | int | float]] = {
        "never_treat": options.never_treat,
        "regions": list(options.regions),
        "neighbours": [label for pair in options.neighbours for label in pair],
    }
    for option, labels in named.items():
        for name in map(canonical_label, labels):
            if name not in known:
                raise unknown_unit(name, records.units, pointer_to("estimator", option))
    regions = sorted(set(map(canonical_label, options.regions.values())))
    for region in options.per_region if isinstance(options.per_region, dict) else ():
        if canonical_label(region) not in regions:
            raise InvalidInput(
                f"No market has the region {quoted(region)}. {suggestion(region, regions)}",
                pointer_to("estimator", "per_region", region),
            )


def _check_volume(outcome: Floats) -> None:
    if -outcome[outcome < 0].sum() >= MOST_NEGATIVE * np.abs(outcome).sum():
        raise InvalidInput(
            "A plan states a lift as a share of the outcome, and this outcome is often negative "
            "or always zero. Use a volume, such as orders or revenue.",
            "/panel/outcome",
        )


def _check_periods(periods: int, duration: int) -> None:
    """Refuse a history with no room for the blank periods and for one rehearsal."""

    def enough(length: int) -> bool:
        blank = markets.blank_periods(length, duration)
        return length - duration >= markets.earliest_start(blank, duration)

    if not enough(periods):
        raise InvalidInput(
            f"A test of {counted(duration, 'period')} needs at least "
            f"{next(filter(enough, count(periods)))} periods of history, and the panel has "
            f"{periods}. Add earlier periods, or shorten the duration.",
            "/estimator/duration",
        )


def _check_donors(usable: int, size: int, constant: int) -> None:
    if usable - size < least_donors(size):
        beside = f", beside {constant} that are constant" if constant else ""
        raise InvalidInput(
            f"A test of {counted(size, 'market')} needs at least {least_donors(size)} others as "
            f"donors, and the panel has {counted(usable, 'market')} in all{beside}. "
            "Add markets, or treat fewer.",
            "/estimator/markets",
        )


def _unfit_to_treat(
    options: PlanRequest, panel: Panel, records: Records, study: Study
) -> tuple[Mask, list[Notice]]:
    """Markets whose history was in large part made up by interpolation."""
    if study.panel.missing != "interpolate":
        return np.zeros(len(panel.units), dtype=bool), []
    seen = np.bincount(records.unit_codes, np.isfinite(records.outcome), len(records.units))
    seen = seen[[records.find_unit(unit, "/panel/unit") for unit in panel.units]]
    filled = seen < (1 - MOST_FILLED) * len(panel.periods)
    message = (
        f"Over {MOST_FILLED:.0%} of the history was filled in for "
        f"{name_some(panel.names(filled))}. Filled values look easier to predict than "
        "real ones, so such a market is treated only if must_treat names it, and its promise is "
        "then too hopeful."
    )
    notices = [Notice(code="filled_market", message=message)] if filled.any() else []
    return filled, notices


def _marked(panel: Panel, labels: list[str | int | float]) -> Mask:
    names = set(map(canonical_label, labels))
    return np.array([unit in names for unit in panel.units], dtype=bool)


def _task(
    options: PlanRequest,
    panel: Panel,
    size: int,
    duration: int,
    total: float,
    unfit: Mask,
    adjacent: Mask,
) -> Task:
    volumes = panel.outcome[:, -duration:].mean(axis=1)
    required, barred = _marked(panel, options.must_treat), _marked(panel, options.never_treat)
    blank = panel.outcome[:, -markets.blank_periods(len(panel.periods), duration) :]
    unfit = (unfit | (volumes <= 0) | (np.ptp(blank, axis=1) == 0)) & ~required
    fixed, free = np.flatnonzero(required), np.flatnonzero(~(required | barred | unfit))
    if total <= 0 or (len(fixed) and volumes[fixed].sum() <= 0 and len(fixed) == size):
        raise InvalidInput(
            f"{'The markets of must_treat have' if total > 0 else 'The panel has'} no volume in "
            f"the last {counted(duration, 'period')}, so there is nothing to lift. End the "
            "history earlier with panel.end, or treat other markets.",
            "/estimator/must_treat" if total > 0 else "/panel/end",
        )
    limits = [*_share_rule(options, volumes / total, size), *_region_rules(options, panel)]
    feasible = None
    if limits or (required & barred).any() or not 0 <= size - len(fixed) <= len(free):
        rules = [
            Rule(option, wording.format(name_some(names)), marks.astype(float), each, each)
            for option, wording, marks, each in (
                ("must_treat", "must_treat ({})", required, len(fixed)),
                ("never_treat", "never_treat ({})", barred, 0),
                ("markets", "no market that is idle of late or has many gaps ({})", unfit, 0),
            )
            if (names := panel.names(marks))
        ]
        feasible = feasible_set([*rules, *limits], len(volumes), size)
    constraints = Constraints(fixed, free, limits, adjacent)
    return Task(size, duration, volumes, total, constraints, feasible)


def _share_rule(options: PlanRequest, shares: Floats, size: int) -> Iterator[Rule]:
    if options.share:
        (least, most), ordered = options.share, np.sort(shares)
        wording = (
            f"share of {least:g} to {most:g} (sets of this size hold "
            f"{ordered[:size].sum():.3g} to {ordered[-size:].sum():.3g} of the volume)"
        )
        yield Rule("share", wording, shares, least, most)


def _region_rules(options: PlanRequest, panel: Panel) -> Iterator[Rule]:
    if not options.per_region:
        return
    region_of = {canonical_label(unit): canonical_label(r) for unit, r in options.regions.items()}
    regions = np.array([region_of.get(unit) for unit in panel.units], dtype=object)
    bounds = options.per_region
    if isinstance(bounds, list):
        bounds = dict.fromkeys(sorted(set(region_of.values())), bounds)
    for region, (least, most) in bounds.items():
        members = (regions == canonical_label(region)).astype(float)
        wording = (
            f"per_region of {least} to {most} in {quoted(region)} "
            f"({counted(int(members.sum()), 'market')})"
        )
        yield Rule("per_region", wording, members, least, most)
