"""What TASC learns and reports for one cohort."""

from typing import Literal

from service.schemas.base import Period, ResponseModel

Matrix = list[list[float]]


class StateSpaceFit(ResponseModel):
    """x[t] = transition x[t-1] + drift + q,  y[t] = loadings x[t] + r, on the standardised y."""

    transition: Matrix
    """A, d x d."""
    drift: list[float]
    """(I - A) times the constant state; zeros without `constant_state`."""
    state_covariance: Matrix
    """Q, d x d."""
    loadings: Matrix
    """H: a row for each of the model's `units`."""
    noise_variance: list[float]
    """The diagonal of R."""
    noise_covariance: Matrix | None = None
    """All of R, with `diagonal_r: false`."""
    initial_mean: list[float]
    """The mean of the state one step before the first period."""
    initial_covariance: Matrix
    states: Matrix
    """The smoothed state in each of the model's `periods`."""


class TascModel(ResponseModel):
    """A counterfactual is `offset` + `scale` x the median over `fits` of loadings x states."""

    kind: Literal["tasc"] = "tasc"
    dimension: int
    scale: float
    """The standard deviation of the pre-period cells."""
    offset: float
    """0, unless their mean lies over 10,000 standard deviations from zero."""
    units: list[str]
    """The treated units, then the donors."""
    periods: list[Period]
    fitted_periods: int
    """How many of the periods were fitted: the pre-periods, or more with `fit: full`."""
    seed: int
    fits: list[StateSpaceFit]
    """One for each restart."""


class DimensionError(ResponseModel):
    dimension: int
    rmse: float | None
    """The mean over units of the error on held-out pre-periods."""


class LjungBox(ResponseModel):
    """A test that a unit's pre-period residuals are uncorrelated in time."""

    unit: str
    lags: int
    statistic: float | None
    p_value: float | None


class TascDiagnostics(ResponseModel):
    """With restarts, the figures about one fit describe the first, whose start is not random."""

    kind: Literal["tasc"] = "tasc"
    dimension: int
    dimension_errors: list[DimensionError] = []
    """What `dimension: auto` compared."""
    iterations: int = 0
    """On the pre-period; none with `from_job`."""
    converged: bool | None = None
    """Whether EM met `tolerance`; null without one."""
    log_likelihood: list[float] = []
    """Of the pre-period, before each iteration on it."""
    full_log_likelihood: list[float] = []
    """Of the observed cells of all periods, before each further iteration of `fit: full`."""
    states: Matrix
    """The smoothed state in each period."""
    spectral_radius: float
    """Of the transition matrix. Above 1, the fitted trend grows."""
    ljung_box: list[LjungBox]
    transition_change: float | None
    """|A1 - A2| / |A| for the two halves of the pre-period; null if they are too short."""
