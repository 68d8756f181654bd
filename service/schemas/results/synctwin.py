"""What SyncTwin adds to a result, and its stored encoder."""

from typing import Literal

from service.schemas.base import Period, ResponseModel
from service.schemas.results.common import Estimate, LearnedParameters

EncoderKind = Literal["lstm", "gru_d"]


class Sparsity(ResponseModel):
    """How few donors carry the weights b."""

    gini: float
    """The sum of b (1 - b)."""
    entropy: float
    """The sum of -b ln b."""
    matched: float
    """The number of weights above 0.05."""


class TwinDiagnostics(ResponseModel):
    """How well one unit's twin resembles it before the start."""

    representation_distance: float
    """d^c: the distance between the two summaries. Comparable only under one encoder."""
    outcome_distance: float | None
    """d^y for each step: the mean absolute gap in the outcome. Null if no step was compared."""
    steps_compared: int
    trusted: bool | None
    """Whether `outcome_distance` is within `tolerance`; null without a tolerance."""
    sparsity: Sparsity


class ControlEffects(ResponseModel):
    """What a treatment would have done to a control. The arrays cover its follow-up."""

    unit: str
    mean_effect: Estimate
    time: list[Period]
    observed: list[float | None]
    counterfactual: list[float | None]
    """The outcome under the treatment."""
    lower: list[float | None]
    upper: list[float | None]
    effect: list[float | None]
    """The counterfactual less the observed outcome."""
    weights: dict[str, float]
    """The treated units that make its twin."""
    twin: TwinDiagnostics


class ArmEffects(ResponseModel):
    """The effects of one treatment."""

    arm: str
    """Its value in the treatment column; `treated` if there is a single treatment."""
    units: list[str]
    att: Estimate
    atc: Estimate | None = None
    """With `control_effects`: the mean effect that it would have had on the controls."""
    controls: list[ControlEffects] | None = None


class ArmPrediction(ResponseModel):
    """A unit's expected course under one treatment. The arrays follow the prediction's `time`."""

    arm: str
    outcome: list[float | None]
    lower: list[float | None]
    """With `upper`, bounds each outcome that would be measured."""
    upper: list[float | None]
    effect: Estimate
    """The mean of `outcome` less `untreated`. Its interval leaves out the noise of measurement."""
    weights: dict[str, float]
    """The treated units that make its twin."""
    twin: TwinDiagnostics


class Prediction(ResponseModel):
    """What to expect for a unit that awaits a decision."""

    unit: str
    time: list[Period]
    """The follow-up, from the time at which a treatment would start."""
    untreated: list[float | None]
    """Its expected course under control."""
    lower: list[float | None]
    """With `upper`, bounds each untreated outcome that would be measured."""
    upper: list[float | None]
    weights: dict[str, float]
    """The controls that make its twin."""
    twin: TwinDiagnostics
    arms: list[ArmPrediction]


class LossCurves(ResponseModel):
    """Mean squared errors on the standardised scale, at each validation."""

    step: list[int]
    training_reconstruction: list[float | None]
    """The mean over the batches since the last validation; null at step 0."""
    training_outcome: list[float | None]
    validation_reconstruction: list[float | None]
    validation_outcome: list[float | None]


class Restart(ResponseModel):
    losses: LossCurves
    best_step: int
    """The step whose parameters were kept."""
    validation_error: float
    """The mean absolute error of the held-out controls' twins, in the outcome's units."""
    chosen: bool


class ChannelCoefficients(ResponseModel):
    """A channel's features are its values at `history_times`, then the mean of its history."""

    name: str
    means: list[float]
    """Each feature's mean among the donors, which also stands in for an empty channel."""
    slopes: list[list[float]]
    """For each feature, its coefficient at each of the `slope_times`."""


class OutcomeCoefficients(ResponseModel):
    """m(unit, t) = intercept(t) + the sum of slope(t) (feature - mean).

    Times count from the start. Whatever is read between two times is interpolated linearly, and
    keeps its last value beyond them.
    """

    history_times: list[float]
    intercept_times: list[float]
    intercepts: list[float]
    slope_times: list[float]
    channels: list[ChannelCoefficients]


class Correction(ResponseModel):
    """After the start, a counterfactual is m(unit, t) + g sum_j b_j (y_j(t) - m(j, t)).

    The sum takes the donors that are still followed at t.
    """

    residual_weight: float
    """g: 0 is the outcome model alone, and 1 counts the twin's residuals in full."""
    held_out_controls: int
    """The controls on which g was chosen."""
    outcome_model: OutcomeCoefficients


class SyncTwinDiagnostics(ResponseModel):
    kind: Literal["synctwin"] = "synctwin"
    device: Literal["cpu", "gpu"]
    device_name: str
    encoder: EncoderKind
    matching: Literal["exact", "gumbel"]
    follow_up: float
    """The time after each start over which effects were estimated."""
    step_length: float
    """The usual time between visits: one step of the event-time table."""
    donors: int
    calibration_controls: int
    """The controls, unseen by the outcome loss, whose twins' errors set the intervals."""
    trusted_share: float | None
    """The share of treated units within `tolerance`."""
    sparsity: Sparsity
    """The mean over treated units."""
    restarts: list[Restart]
    """Empty with `from_job`."""
    correction: Correction | None = None
    """Null for the paper's estimator."""


class Channel(ResponseModel):
    """An input of the encoder, which reads (value - mean) / sd."""

    name: str
    mean: float
    sd: float


class Tensor(ResponseModel):
    shape: list[int]
    data: str
    """Base64 of little-endian float32 values in row-major order."""


class SyncTwinParameters(LearnedParameters):
    kind: Literal["synctwin"] = "synctwin"
    encoder: EncoderKind
    dimension: int
    channels: list[Channel]
    """The outcome, then the covariates."""
    step_length: float
    """The encoder's unit of time."""
    history_span: float
    """The median time from a training unit's first visit to its start."""
    tensors: dict[str, Tensor]
    trained_controls: list[str]
    """A digest of each control that the outcome loss saw. These never calibrate intervals."""
