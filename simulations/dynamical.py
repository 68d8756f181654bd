"""Linear dynamical systems whose units differ in a few hidden factors f.

    z_t = B_t z_{t-1} + C_{n,t} w(A_t) + noise,    y_t = theta_t' z_t + d_{n,t}' w(A_t) + noise

C and d are linear in f. The factors also steer when, and with which action, a unit first leaves
control. After that, its actions follow its last outcome, noise included.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from service.panels.actions.building import ActionHistory, ActionPanel
from service.panels.records import Codes
from service.schemas.base import Floats

STATES = 3


class System(NamedTuple):
    transition: Floats
    """(T, d, d): B"""
    push: Floats
    """(T, actions, r, d): C w, for each factor."""
    readout: Floats
    """(T, d): theta"""
    direct: Floats
    """(T, actions, r): d'w, for each factor."""

    def step(self, period: int, state: Floats, factors: Floats, actions: Codes) -> Floats:
        pushed = np.einsum("nr,nrd->nd", factors, self.push[period, actions])
        moved: Floats = state @ self.transition[period].T + pushed
        return moved

    def observe(self, period: int, state: Floats, factors: Floats, actions: Codes) -> Floats:
        direct = np.einsum("nr,nr->n", factors, self.direct[period, actions])
        seen: Floats = state @ self.readout[period] + direct
        return seen


@dataclass(frozen=True)
class Simulation:
    """N units over P periods in control and then T periods of choice."""

    system: System
    factors: Floats
    """(N, r)"""
    covariates: Floats
    """(N, p)"""
    actions: Codes
    """(N, P + T)"""
    outcome: Floats
    """(N, P + T)"""
    control: Codes
    """(P + T,)"""
    pre_periods: int

    def truth(self, sequence: tuple[int, ...]) -> Floats:
        """(N,) expected outcomes at the end of `sequence`, which opens the periods of choice."""
        state = np.zeros((len(self.factors), STATES))
        for period, action in enumerate([*self.control[: self.pre_periods], *sequence]):
            actions = np.full(len(state), action, dtype=np.int32)
            state = self.system.step(period, state, self.factors, actions)
        return self.system.observe(period, state, self.factors, actions)

    def panel(self) -> ActionPanel:
        """What `rows` would become, without the cost of a table."""
        count, before = len(self.factors), self.pre_periods
        periods = tuple(range(1, len(self.control) + 1))
        return ActionPanel(
            units=tuple(f"u{unit}" for unit in range(count)),
            covariates=tuple(f"x{index}" for index in range(self.covariates.shape[1])),
            feature_periods=periods[:before],
            periods=periods[before:],
            actions=tuple(map(str, range(self.system.push.shape[1]))),
            control=tuple(self.control.tolist()),
            features=np.hstack([self.covariates, self.outcome[:, :before]]),
            history=ActionHistory(self.actions[:, before:], self.outcome[:, before:]),
            warnings=(),
        )

    def rows(self) -> list[dict[str, object]]:
        """Long form: unit ("u0", ...), time (1, ...), y, action ("0", ...) and x0, x1, ..."""
        units = zip(
            self.outcome.tolist(), self.actions.tolist(), self.covariates.tolist(), strict=True
        )
        return [
            {"unit": f"u{unit}", "time": period + 1, "y": value, "action": str(actions[period])}
            | {f"x{index}": covariate for index, covariate in enumerate(covariates)}
            for unit, (outcomes, actions, covariates) in enumerate(units)
            for period, value in enumerate(outcomes)
        ]


def simulate(
    units: int,
    periods: int = 4,
    *,
    seed: int = 0,
    actions: int = 3,
    rank: int = 3,
    covariates: int = 20,
    pre_periods: int = 0,
    noise: float = 1.0,
    covariate_noise: float = 0.0,
    time_invariant: bool = False,
    control: tuple[int, ...] | None = None,
) -> Simulation:
    """`noise` is the outcome's own; the state's is half of it. `control` is for the T periods.

    The system depends on the seed but not on the number of units.
    """
    rng = np.random.default_rng(seed)
    length = pre_periods + periods
    system = _draw_system(rng, length, actions, rank, time_invariant)
    loadings = rng.normal(size=(rank, covariates))
    leaning = 0.4 * rng.normal(size=(rank, periods * (actions - 1) + 1))
    controls = np.array([0] * pre_periods + list(control or [0] * periods), dtype=np.int32)

    # The factors have a mean, so that average effects are not zero.
    factors = 0.5 + rng.normal(size=(units, rank))
    appeal = (factors - 0.5) @ leaning + rng.gumbel(size=(units, leaning.shape[1]))
    appeal[:, -1] += np.log(periods * (actions - 1) / 3)
    start, offset = np.divmod(appeal.argmax(axis=1), actions - 1)
    start += pre_periods

    taken = np.empty((units, length), dtype=np.int32)
    outcome, state = np.empty((units, length)), np.zeros((units, STATES))
    for period in range(length):
        chosen = np.where(start == period, controls[period] + 1 + offset, controls[period])
        if period:
            chosen = np.where(start < period, _react(rng, outcome[:, period - 1], actions), chosen)
        taken[:, period] = chosen % actions
        state = system.step(period, state, factors, taken[:, period])
        state += noise / 2 * rng.normal(size=state.shape)
        outcome[:, period] = system.observe(period, state, factors, taken[:, period])
        outcome[:, period] += noise * rng.normal(size=units)
    measured = factors @ loadings + covariate_noise * rng.normal(size=(units, covariates))
    return Simulation(system, factors, measured, taken, outcome, controls, pre_periods)


def _draw_system(
    rng: np.random.Generator, length: int, actions: int, rank: int, time_invariant: bool
) -> System:
    distinct = 1 if time_invariant else length
    rotations = np.linalg.qr(rng.normal(size=(distinct, STATES, STATES)))[0]
    vectors = rng.normal(size=(actions, STATES))
    gains = rng.normal(size=(distinct, rank, STATES + 1, STATES)) / np.sqrt(rank * STATES)
    responses = np.einsum("trde,ae->tard", gains, vectors)
    readout = rng.normal(size=(distinct, STATES))
    readout /= np.linalg.norm(readout, axis=1, keepdims=True)
    parts = 0.7 * rotations, responses[..., :STATES], readout, responses[..., STATES]
    return System(*(np.repeat(part, length // distinct, axis=0) for part in parts))


def _react(rng: np.random.Generator, last: Floats, actions: int) -> NDArray[np.int64]:
    """The higher a unit's last outcome, the higher the number of its next action tends to be."""
    signal = (last - last.mean()) / last.std() + 0.7 * rng.normal(size=len(last))
    cuts = np.quantile(signal, np.arange(1, actions) / actions)
    chosen: NDArray[np.int64] = np.digitize(signal, cuts)
    return chosen
