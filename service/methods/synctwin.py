"""SyncTwin's options, and what it refuses at submission."""

from dataclasses import replace
from typing import ClassVar, Literal, Self

from pydantic import Field, StrictInt, model_validator

from service.methods.base import MethodOptions, Queue
from service.methods.cohort import refuse_cohort_settings
from service.panels.histories.building import SLACK, Histories, build_histories
from service.panels.records import Records
from service.schemas.base import Notice, Text
from service.schemas.problems import InvalidInput
from service.schemas.results.common import LearnedParameters
from service.schemas.results.synctwin import SyncTwinParameters
from service.schemas.study import InferenceSpec, Study
from service.wording import name_some, quoted

MIN_DONORS = 10
ENCODER_FORMAT = 1


class SyncTwinOptions(MethodOptions[Histories]):
    """Individual effects from twins matched on a learned summary of each unit's history."""

    use_when: ClassVar[str] = (
        "You want each unit's own effect, and have many units, such as patients, whose histories "
        "hold several measurements taken at uneven times."
    )
    needs: ClassVar[str] = (
        f"At least {MIN_DONORS} controls (hundreds are better), each with a value before its start "
        "and outcomes after it. If treated units start at different times, panel.index_time."
    )
    parameters_type: ClassVar[type[LearnedParameters]] = SyncTwinParameters
    reuse_options: ClassVar[frozenset[str]] = frozenset(
        {"matching", "temperature", "matching_steps", "tolerance", "follow_up"}
        | {"control_arm", "control_effects", "device"}
    )
    question_options: ClassVar[frozenset[str]] = frozenset({"predict", "control_effects", "device"})
    keeps_scale: ClassVar[bool] = True

    method: Literal["synctwin"] = "synctwin"
    correction: Literal["outcome_model", "none"] = "outcome_model"
    """`outcome_model` corrects each twin by a regression on the history, and lets a control serve
    for as long as it was followed. `none` is the paper's estimator, whose donors must be followed
    to the end."""
    encoder: Literal["auto", "lstm", "gru_d"] = "auto"
    """`auto` is `lstm` for complete, evenly spaced histories and `gru_d` for all others."""
    dimension: int = Field(40, ge=2, le=256, multiple_of=2)
    """The width of a unit's summary."""
    max_history: int = Field(100, ge=1, le=1000)
    """The encoder reads at most this many of a unit's latest visits."""
    steps: int = Field(2000, ge=0, le=100_000)
    """The most training steps in a restart. 0 leaves the encoder untrained."""
    patience: int = Field(500, ge=50, le=100_000)
    """Training stops after this many steps without a lower validation loss."""
    restarts: int = Field(1, ge=1, le=20)
    """Of this many encoders, the one whose twins best predict the held-out controls is kept."""
    batch_size: int = Field(100, ge=1, le=2048)
    learning_rate: float = Field(1e-3, gt=0, le=1)
    reconstruction_weight: float = Field(1, ge=0, le=1e6)
    """The weight of the loss on rebuilding a history from its summary."""
    outcome_weight: float = Field(1, ge=0, le=1e6)
    """The weight of the loss on predicting a control's follow-up from its summary."""
    validation_share: float = Field(0.3, ge=0.05, le=0.8)
    """The share of donors held out of training, to stop it and to calibrate the intervals."""
    matching: Literal["exact", "gumbel"] = "exact"
    """`gumbel` is the paper's slower, approximate solver."""
    temperature: float = Field(1, ge=0.01, le=100)
    """Gumbel matching: lower is sparser and noisier."""
    matching_steps: int = Field(20_000, ge=1, le=200_000)
    """Gumbel matching: the number of gradient steps."""
    tolerance: float | None = Field(None, gt=0)
    """A twin is trusted if its mean absolute gap before the start is at most this."""
    follow_up: float | None = Field(None, ge=0)
    """Estimate effects up to this long after each start, in the time column's units (days for
    dates). By default, as long as half of the controls are followed."""
    control_arm: Text | StrictInt | None = None
    """The value of panel.treatment that means untreated. Each other value is then a treatment."""
    control_effects: bool = False
    """Also estimate what each treatment would have done to each control."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """`gpu` needs a GPU worker. `auto` takes one if there is one, and else a CPU."""

    @model_validator(mode="after")
    def _something_to_learn(self) -> Self:
        if self.reconstruction_weight == self.outcome_weight == 0:
            raise ValueError("reconstruction_weight and outcome_weight cannot both be 0")
        return self

    def prepare(
        self, records: Records, study: Study, learned: SyncTwinParameters | None
    ) -> Histories:
        refuse_cohort_settings(self.method, study)
        if study.panel.missing == "zero":
            raise InvalidInput(
                "SyncTwin reads visits, and one that did not take place is no zero. Leave out "
                "panel.missing, and write the zeros that are real into the data.",
                "/panel/missing",
            )
        if learned:
            records = _stored_channels(records, learned)
        histories = build_histories(
            records,
            study.panel,
            control_arm=None if self.control_arm is None else str(self.control_arm),
            follow_up=self.follow_up,
            max_history=self.max_history,
            keep_leavers=self.correction != "none",
        )
        self._check_donors(histories)
        self._check_encoder(histories, learned)
        return replace(histories, warnings=(*histories.warnings, *self._unused(study)))

    def queue(self, prepared: Histories, study: Study) -> Queue:
        return "gpu" if self.device == "gpu" else "long"

    def _check_donors(self, histories: Histories) -> None:
        through = f"a history and outcomes up to {histories.follow_up:g} after the start"
        if (donors := histories.followed[histories.donors()].sum()) < MIN_DONORS:
            raise InvalidInput(
                f"SyncTwin needs {MIN_DONORS} controls with {through}; there are {donors}. Add "
                "controls, shorten estimator.follow_up, or use a method for small panels, such as "
                "auto.",
                "/panel",
            )
        for arm, name in enumerate(histories.starts.arm_names if self.control_effects else ()):
            if (donors := histories.followed[histories.donors(arm)].sum()) < MIN_DONORS:
                raise InvalidInput(
                    f"Effects for controls need {MIN_DONORS} units of each treatment with "
                    f"{through}; {quoted(name)} has {donors}. Add units, shorten "
                    "estimator.follow_up, or turn control_effects off.",
                    "/estimator/control_effects",
                )

    def _check_encoder(self, histories: Histories, learned: SyncTwinParameters | None) -> None:
        if (learned.encoder if learned else self.encoder) != "lstm":
            return
        pointer = "/estimator/from_job" if learned else "/estimator/encoder"
        if not histories.regular:
            raise InvalidInput(
                "The lstm encoder reads only complete, evenly spaced histories, and these have "
                "gaps or uneven times. Train with encoder gru_d, or fill empty cells with "
                "panel.missing.",
                pointer,
            )
        if learned and abs(histories.step / learned.step_length - 1) > SLACK:
            raise InvalidInput(
                f"The stored lstm encoder reads visits {learned.step_length:g} apart, and these "
                f"are {histories.step:g} apart. Use the same unit of time, or train again.",
                pointer,
            )

    def _unused(self, study: Study) -> list[Notice]:
        messages = []
        if study.checks:
            messages.append(f"SyncTwin does not run the checks: {', '.join(study.checks)}.")
        if study.inference.draws != InferenceSpec().draws:
            messages.append("SyncTwin does not use inference.draws.")
        for name in ("temperature", "matching_steps") if self.matching == "exact" else ():
            if getattr(self, name) != type(self).model_fields[name].default:
                messages.append(f"estimator.{name} is used only with matching gumbel.")
        return [Notice(code="unused_input", message=message) for message in messages]


def _stored_channels(records: Records, learned: SyncTwinParameters) -> Records:
    """The records with the encoder's covariates, in its order."""
    if learned.format != ENCODER_FORMAT:
        raise InvalidInput(
            f"That job's encoder is stored in format {learned.format}, and this release reads "
            f"format {ENCODER_FORMAT}. Upgrade Elsewise, or train again.",
            "/estimator/from_job",
        )
    names = [channel.name for channel in learned.channels[1:]]
    records = records.spelled_as(learned.channels[0].name, names)
    if absent := [name for name in names if name not in records.covariates]:
        raise InvalidInput(
            "The stored encoder reads covariates that this request lacks: "
            f"{name_some(absent)}. Add them to panel.covariates.",
            "/panel/covariates",
        )
    warnings = records.warnings
    if extra := [name for name in records.covariates if name not in names]:
        message = (
            "The stored encoder was trained without these covariates, which are therefore not "
            f"used: {name_some(extra)}."
        )
        warnings += (Notice(code="unused_input", message=message),)
    covariates = {name: records.covariates[name] for name in names}
    return replace(records, covariates=covariates, warnings=warnings)
