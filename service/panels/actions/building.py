"""A panel in which each unit takes one of several actions in each period."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from service.panels.actions.gaps import Gaps
from service.panels.grid.building import skipped_periods
from service.panels.records import Codes, Records
from service.schemas.base import Floats, Mask, Notice, Period
from service.schemas.panel import PanelSpec
from service.schemas.problems import FieldError, InvalidInput, LimitExceeded, pointer_to
from service.schemas.results.sequences import BlipsParameters
from service.tables.labels import canonical_label, suggestion
from service.wording import listing, name_some, quoted

MAX_ACTIONS = 100
MAX_FEATURES = 1000
NO_ACTION, NEW_ACTION = -1, -2


class ActionHistory(NamedTuple):
    """What N units did, and what followed, in the T periods with actions."""

    actions: Codes
    """(N, T)"""
    outcome: Floats
    """(N, T), NaN in the unseen periods."""


@dataclass(frozen=True)
class ActionPanel:
    """Periods count from the first in which a unit left control; feature periods are negative."""

    units: tuple[str, ...]
    covariates: tuple[str, ...]
    feature_periods: tuple[Period, ...]
    periods: tuple[Period, ...]
    actions: tuple[str, ...]
    control: tuple[int, ...]
    """The control action at each place in the `timeline`."""
    features: Floats
    """(N, p): the covariates, then the outcomes in the feature periods that are not unseen."""
    history: ActionHistory | None
    """None where an earlier fit is applied."""
    warnings: tuple[Notice, ...]
    outcome_name: str | None = None
    unseen: tuple[Period, ...] = ()
    """The periods in which no unit of the fit has an outcome."""
    taken: Codes | None = None
    """(N, T) each unit's own actions; negative where the data has none that the fit knows."""

    @property
    def timeline(self) -> tuple[Period, ...]:
        return self.feature_periods + self.periods

    @property
    def feature_names(self) -> tuple[str, ...]:
        seen = (period for period in self.feature_periods if period not in self.unseen)
        return (*self.covariates, *(f"outcome in {period}" for period in seen))

    def control_in(self, period: int) -> int:
        return self.control[len(self.feature_periods) + period]

    def period(self, period: int) -> Period:
        return self.periods[period] if period >= 0 else self.feature_periods[period]


def build_action_panel(
    records: Records, spec: PanelSpec, control: str | float | Mapping[str, str | float]
) -> ActionPanel:
    if records.treatment is None:
        raise InvalidInput(
            "blips needs each unit's action in each period. Name their column in "
            "panel.treatment, in place of panel.treated or panel.first_treated.",
            "/panel/treatment",
        )
    labels = records.treatment.labels
    if len(labels) > MAX_ACTIONS:
        raise LimitExceeded(
            f"The column {quoted(spec.treatment)} holds {len(labels):,} different actions; the "
            f"limit is {MAX_ACTIONS}. Actions are categories: group amounts into a few levels.",
            "/panel/treatment",
        )
    actions = records.grid(records.treatment.codes, -1)
    faults: list[FieldError] = []
    try:
        control_codes = _control_codes(records, labels, control)
        departed = (actions >= 0) & (actions != control_codes)
    except InvalidInput as refusal:
        faults, departed = refusal.errors, np.zeros(actions.shape, dtype=bool)
    gaps = Gaps(records, spec)
    acted = np.logical_or.accumulate(departed, axis=1)[records.unit_codes, records.period_codes]
    covariates = gaps.covariates(tuple(records.covariates), acted)
    gaps.note_cells(actions < 0, "action", "/panel/treatment")
    outcome = records.grid(records.outcome, np.nan)
    if spec.missing == "interpolate":
        start = _first_departure(departed[gaps.kept])
        outcome = np.hstack([gaps.fill(outcome[:, :start], np.arange(start)), outcome[:, start:]])
    seen = ~np.isnan(outcome).all(axis=0)
    if not seen[_first_departure(departed) :].any():
        seen[:] = True  # With nothing to learn from, every gap is a fault.
    gaps.note_cells(np.isnan(outcome) & seen, "outcome", "/panel/outcome")

    # What else would be refused once the gaps are dealt with.
    judged = gaps.kept if gaps.kept.any() else ~gaps.kept
    start = _first_departure(departed[judged])
    features = np.hstack([covariates, outcome[:, np.flatnonzero(seen[:start])]])[judged]
    gaps.refuse(
        faults, [] if faults else list(_lacking(departed[judged], features, records.periods))
    )
    _check_width(features)
    history = ActionHistory(actions[gaps.kept, start:], outcome[gaps.kept, start:])
    return ActionPanel(
        units=gaps.units(),
        covariates=tuple(records.covariates),
        feature_periods=records.periods[:start],
        periods=records.periods[start:],
        actions=labels,
        control=tuple(control_codes.tolist()),
        features=features,
        history=history,
        warnings=(*gaps.warnings(), *skipped_periods(records)),
        outcome_name=records.outcome_name,
        unseen=tuple(compress(records.periods, ~seen)),
        taken=history.actions,
    )


def panel_for_reuse(records: Records, spec: PanelSpec, learned: BlipsParameters) -> ActionPanel:
    """Only the features that the earlier fit used are read."""
    absent = [quoted(name) for name in learned.covariates if name not in records.covariates]
    if absent:
        raise InvalidInput(
            f"The earlier job used the covariates {listing(absent, len(absent))}. Add them to "
            "panel.covariates.",
            "/panel/covariates",
        )
    places = {period: place for place, period in enumerate(records.periods)}
    seen = [period for period in learned.feature_periods if period not in learned.unseen_periods]
    absent = [str(period) for period in seen if period not in places]
    if absent:
        raise InvalidInput(
            "The earlier job described units by their outcomes in periods that this data lacks: "
            f"{listing(absent, len(absent))}. Add them, or fit again.",
            "/panel/time",
        )
    columns = np.array([places[period] for period in seen], dtype=np.int64)
    control = tuple(map(learned.actions.index, learned.control))
    opening, taken = np.hsplit(_actions_as_fitted(records, learned), [len(learned.feature_periods)])
    units, early_places = np.nonzero(
        (opening != NO_ACTION) & (opening != control[: opening.shape[1]])
    )
    if units.size:
        periods = np.array([places[learned.feature_periods[place]] for place in early_places])
        raise InvalidInput(
            "Units must be in control in the earlier job's feature periods, but these are not: "
            f"{records.describe_cells(units, periods)}. Exclude them, or fit again.",
            "/panel/treatment",
        )
    gaps = Gaps(records, spec)
    covariates = gaps.covariates(learned.covariates)
    early = gaps.fill(records.grid(records.outcome, np.nan)[:, columns], columns)
    missing = np.zeros((len(records.units), len(records.periods)), dtype=bool)
    missing[:, columns] = np.isnan(early)
    gaps.note_cells(missing, "outcome", "/panel/outcome")
    gaps.refuse()
    return ActionPanel(
        units=gaps.units(),
        covariates=tuple(learned.covariates),
        feature_periods=tuple(learned.feature_periods),
        periods=tuple(learned.periods),
        actions=tuple(learned.actions),
        control=control,
        features=np.hstack([covariates, early])[gaps.kept],
        history=None,
        warnings=(*gaps.warnings(), *_other_columns(records, learned)),
        unseen=tuple(learned.unseen_periods),
        taken=taken[gaps.kept],
    )


def _actions_as_fitted(records: Records, learned: BlipsParameters) -> Codes:
    """(N, the earlier job's periods) in its codes, or else NO_ACTION or NEW_ACTION."""
    timeline = [*learned.feature_periods, *learned.periods]
    actions = np.full((len(records.units), len(timeline)), NO_ACTION, dtype=np.int32)
    if records.treatment is not None:
        known = {label: code for code, label in enumerate(learned.actions)}
        codes = [known.get(label, NEW_ACTION) for label in records.treatment.labels]
        grid = records.grid(np.array([*codes, NO_ACTION])[records.treatment.codes], NO_ACTION)
        for place, period in enumerate(timeline):
            if period in records.periods:
                actions[:, place] = grid[:, records.periods.index(period)]
    return actions


def _other_columns(records: Records, learned: BlipsParameters) -> Iterator[Notice]:
    if extra := [name for name in records.covariates if name not in learned.covariates]:
        message = f"The earlier job did not use {name_some(extra)}."
        yield Notice(code="unused_input", message=message)
    if records.outcome_name != learned.outcome:
        message = (
            f"The answers are for the earlier job's outcome, {quoted(learned.outcome)}. "
            f"{quoted(records.outcome_name)} must be the same quantity in the same units."
        )
        yield Notice(code="another_outcome", message=message)


def find_action(action: str | float, labels: Sequence[str], pointer: str) -> int:
    name = str(action).lower() if isinstance(action, bool) else canonical_label(action)
    if name not in labels:
        raise InvalidInput(
            f"No unit takes the action {quoted(name)}. {suggestion(name, labels)}", pointer
        )
    return labels.index(name)


def match_periods(
    keys: Iterable[str],
    periods: Sequence[Period],
    records: Records,
    pointer: str,
    *,
    keyed: bool = True,
) -> dict[int, str]:
    """Map the place in `periods` of each key to that key; `keyed` adds it to an error's pointer."""
    places = {canonical_label(period): place for place, period in enumerate(periods)}
    matched: dict[int, str] = {}
    for key in keys:
        where = pointer + pointer_to(key) if keyed else pointer
        place = places.get(canonical_label(key))
        if place is None:
            place = _respelled(key, periods, records, where)
        if place in matched:
            raise InvalidInput(f"Period {periods[place]} is given twice. Give it once.", where)
        matched[place] = key
    return matched


def _respelled(key: str, periods: Sequence[Period], records: Records, pointer: str) -> int:
    position = records.position_of(key, pointer)
    for place, period in enumerate(periods):
        if records.position_of(period, pointer) == position:
            return place
    raise InvalidInput(
        f"{quoted(key)} is not one of the periods, which run from {periods[0]} to {periods[-1]}.",
        pointer,
    )


def _control_codes(
    records: Records, labels: Sequence[str], control: str | float | Mapping[str, str | float]
) -> Codes:
    pointer = "/estimator/control"
    by_period = control if isinstance(control, Mapping) else {}
    keys = match_periods(by_period, records.periods, records, pointer)
    codes = np.empty(len(records.periods), dtype=np.int32)
    for place, key in keys.items():
        codes[place] = find_action(by_period[key], labels, pointer + pointer_to(key))
    rest = [place for place in range(len(codes)) if place not in keys]
    try:
        if rest:
            default = "0" if isinstance(control, Mapping) else control
            codes[rest] = find_action(default, labels, pointer)
    except InvalidInput as error:
        left_out = listing((str(records.periods[place]) for place in rest), len(rest))
        where = f" in periods {left_out}" if keys else ""
        blank = records.treatment is not None and records.treatment.codes.min() < 0
        hint = " If an empty cell means that, write 0 in it." if blank else ""
        raise InvalidInput(
            f"There are no control units{where}: set estimator.control to the action that means "
            f"no treatment.{hint} {error.detail}",
            pointer,
        ) from None
    return codes


def _first_departure(departed: Mask) -> int:
    """The place of that period; the number of periods if no unit leaves control."""
    return int(np.append(departed.any(axis=0), True).argmax())


def _lacking(departed: Mask, features: Floats, periods: Sequence[Period]) -> Iterator[FieldError]:
    """Which of treated units, control units and features the panel does not have."""
    start = _first_departure(departed)
    if not departed.any():
        yield FieldError(
            pointer="/panel/treatment",
            detail="No unit ever leaves control, so there is no effect to estimate. Check "
            "panel.treatment and estimator.control.",
        )
    if departed.any(axis=1).all():
        last = int(departed.argmax(axis=1).max())
        mend = f"set panel.end to {periods[last - 1]}" if last > start else "check the control"
        yield FieldError(
            pointer="/panel/treatment",
            detail="There are no control units: every unit has left control by period "
            f"{periods[last]}. Add units that stay in control, or {mend}.",
        )
    if len(features) > 1 and not (np.fmin.reduce(features) < np.fmax.reduce(features)).any():
        cause = "each is the same for all units"
        if not features.size and start:
            cause = f"no unit has an outcome up to period {periods[start - 1]}"
        elif not features.size:
            cause = f"the first period, {periods[0]}, has {departed[:, 0].sum():,} out of control"
        yield FieldError(
            pointer="/panel/covariates",
            detail=f"There are no features to tell units apart: {cause}. Add panel.covariates that "
            "differ between units, or periods before any unit leaves control.",
        )


def _check_width(features: Floats) -> None:
    if (count := features.shape[1]) > MAX_FEATURES:
        raise LimitExceeded(
            f"There are {count:,} features (covariates, and periods before any unit leaves "
            f"control); the limit is {MAX_FEATURES:,}. Set a later panel.start.",
            "/panel/start",
        )
