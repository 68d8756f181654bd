"""The terms that a blips fit learns: storing them, and finding those that make up a sequence."""

import base64
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from service.methods.blips_questions import Question
from service.panels.actions.building import ActionPanel
from service.schemas.base import Period
from service.schemas.results.sequences import BlipsParameters, BootstrapDraws, Term
from service.wording import listing, quoted
from workers.kernels.blips.answers import FULL_FREEDOM, Contrast
from workers.kernels.blips.chain import Chain
from workers.kernels.blips.components import Components
from workers.kernels.blips.plans import NO_TERM, Key

# Of many draws of a large model only some are stored; later intervals allow for their number.
STORED_VALUES = 2_000_000
LEAST_STORED_DRAWS = 50


class NotIdentified(Exception):
    """Its text is the reason."""


class Model:
    """Stored parameters as arrays, beside the units that they are applied to."""

    def __init__(
        self,
        parameters: BlipsParameters,
        panel: ActionPanel,
        deviations: NDArray[np.float32],
        scale: float,
    ) -> None:
        self.parameters, self.panel, self.terms = parameters, panel, parameters.terms
        components = Components(
            *map(np.array, (parameters.centre, parameters.loadings, parameters.score_noise))
        )
        self.design = components.design(panel.features)
        self.noise = components.design_noise
        self.coefficients = np.array(
            [term.coefficients or [0.0] * len(self.noise) for term in self.terms]
        )
        self._deviations, self._scale = deviations, scale
        self.draws = int(deviations.shape[2])
        self._places = {_identity(term): place for place, term in enumerate(self.terms)}

    @classmethod
    def restore(cls, parameters: BlipsParameters, panel: ActionPanel, *, with_draws: bool) -> Self:
        shape, draws = (len(parameters.terms), 1 + len(parameters.score_noise)), parameters.draws
        if draws is None or not with_draws:
            return cls(parameters, panel, np.empty((*shape, 0), dtype=np.float32), 1.0)
        values = np.frombuffer(base64.b64decode(draws.deviations), dtype="<f4")
        return cls(parameters, panel, values.reshape(*shape, draws.count), draws.scale)

    def baseline(self, at: int) -> int:
        return self._places[self.panel.periods[at], None, None, ()]

    def blip(self, period: int, at: int, action: int) -> int:
        """The blip's place, whether or not it is identified; NotIdentified if it has no term."""
        panel, name = self.panel, self.panel.actions[action]
        invariant = self.parameters.dynamics == "time_invariant"
        if invariant and at - period < len(panel.periods):
            return self._places[None, None, at - period, (name,)]
        if period < 0:
            raise NotIdentified(_too_early(panel, period, action))
        return self._places[panel.periods[at], panel.periods[period], None, (name,)]

    def step(self, period: int, action: int, ends: Iterable[int]) -> list[int]:
        """The places of one action's blips on the outcomes in these periods."""
        return [self.blip(period, end, action) for end in ends if end >= period]

    def terms_of(self, question: Question) -> list[int]:
        """The places of the terms whose sum is the expected outcome, but for units' own actions."""
        if self.parameters.dynamics == "unrestricted":
            openings = (question.until(end, total=False) for end in question.ends)
            return [self._path(q) if q.departures else self.baseline(q.at) for q in openings]
        places = [self.baseline(end) for end in question.ends]
        for period, action in question.departures.items():
            places += self.step(period, action, question.ends)
        return places

    def contrast(self, added: Sequence[int], subtracted: Sequence[int] = ()) -> Contrast:
        """Raises NotIdentified if any of the terms is not."""
        for place in (*added, *subtracted):
            if reason := self.terms[place].reason:
                raise NotIdentified(reason)
        # A time-invariant blip may count several times in a total.
        plus = list((Counter(added) - Counter(subtracted)).elements())
        minus = list((Counter(subtracted) - Counter(added)).elements())
        deviations = self._deviations[plus].sum(axis=0, dtype=np.float64)
        return Contrast(
            self.coefficients[plus].sum(axis=0) - self.coefficients[minus].sum(axis=0),
            self._scale * (deviations - self._deviations[minus].sum(axis=0)),
            min(
                (self.terms[place].degrees_of_freedom for place in plus + minus),
                default=FULL_FREEDOM,
            ),
        )

    def _path(self, question: Question) -> int:
        panel = self.panel
        period, action = next(iter(question.departures.items()))
        if period < 0:
            raise NotIdentified(_too_early(panel, period, action))
        actions = [panel.actions[action] for action in path_of(question, panel)]
        place = self._places.get((panel.periods[question.at], None, None, tuple(actions)))
        if place is None:
            raise NotIdentified(
                f"Too few units {_took(actions, panel)} for the earlier job to keep coefficients "
                "for it. Ask for it in a new fit."
            )
        return place


def path_of(question: Question, panel: ActionPanel) -> tuple[int, ...]:
    """The action in every period up to the outcome."""
    periods = range(question.at + 1)
    return tuple(question.departures.get(period, panel.control_in(period)) for period in periods)


def stored_terms(chain: Chain, panel: ActionPanel) -> list[Term]:
    terms: list[Term] = []
    for place, support in enumerate(chain.supports):
        key: Key = support.key
        term = Term(
            at=None if key.at is None else panel.periods[key.at],
            period=None if key.period is None else panel.periods[key.period],
            lag=key.lag,
            actions=[panel.actions[action] for action in key.actions],
            donors=support.donors,
            condition_number=support.condition if math.isfinite(support.condition) else None,
            degrees_of_freedom=support.degrees_of_freedom,
            weak=support.weak,
            reason=None,
            coefficients=None,
        )
        terms.append(term)
        if support.fault == NO_TERM:
            term.coefficients = chain.coefficients[place].tolist()
            continue
        term.reason = _shortfall(terms[support.fault], panel, chain.coefficients.shape[1])
        if support.fault != place and term.at not in panel.unseen:
            term.reason += (
                f" The outcomes of the units that {donors_did(term, panel)} hold that unknown "
                "quantity, so their own effect cannot be told from it."
            )
    return terms


def store_draws(chain: Chain) -> BootstrapDraws | None:
    terms, width, draws = chain.deviations.shape
    if not draws:
        return None
    count = min(draws, max(STORED_VALUES // (terms * width), LEAST_STORED_DRAWS))
    values = chain.deviations[:, :, :count].astype("<f4").tobytes()
    return BootstrapDraws(
        count=count, scale=chain.scale, deviations=base64.b64encode(values).decode()
    )


def donors_did(term: Term, panel: ActionPanel) -> str:
    """What makes a unit the term's donor, to follow "units that"."""
    if not term.actions:
        return f"stayed in control through period {term.at}"
    left = f"first left control with {quoted(term.actions[0])}"
    if term.period is not None:
        return f"{left} in period {term.period}"
    if term.lag is not None:
        return f"{left} by period {panel.periods[-1 - term.lag]} (for lag {term.lag})"
    return _took(term.actions, panel)


def _identity(term: Term) -> tuple[Period | None, Period | None, int | None, tuple[str, ...]]:
    return term.at, term.period, term.lag, tuple(term.actions)


def _took(actions: Sequence[str], panel: ActionPanel) -> str:
    steps = (f"{quoted(name)} in {panel.periods[place]}" for place, name in enumerate(actions))
    return f"took the sequence {listing(steps, len(actions))}"


def _too_early(panel: ActionPanel, period: int, action: int) -> str:
    return (
        f"No unit first left control with {quoted(panel.actions[action])} in period "
        f"{panel.period(period)}: none left it before period {panel.periods[0]}."
    )


def _shortfall(term: Term, panel: ActionPanel, needed: int) -> str:
    if term.at in panel.unseen:
        return f"No unit has an outcome in period {term.at}."
    did = donors_did(term, panel)
    if term.lag is not None and set(panel.unseen) & set(panel.periods):
        did += " and had an outcome that much later"
    if not term.donors:
        return f"No unit {did}."
    if term.donors < needed:
        units = "1 unit" if term.donors == 1 else f"{term.donors} units"
        return f"Only {units} {did}, and rank {needed - 1} needs {needed}."
    return f"The {term.donors:,} units that {did} are too alike to span the features of the rest."
