"""SyncTwin's options, and what it refuses at submission."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar, Literal, Self

from pydantic import Field, StrictInt, model_validator

from service.methods.base import MethodOptions, Queue
from service.methods.cohort import refuse_cohort_settings
from service.methods.job_data import DataGone, JobData
from service.methods.synctwin_units import borrowed, own_roster
from service.panels.histories.building import Histories, build_histories
from service.panels.histories.clocks import CONTROL, MIN_DONORS, SLACK, TooFewControls, TooFewDonors
from service.panels.histories.roster import Roster
from service.panels.records import Records
from service.schemas.base import Notice, Text, omitted_at
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.results.common import LearnedParameters
from service.schemas.results.synctwin import SyncTwinParameters
from service.schemas.study import InferenceSpec, Study
from service.wording import counted, name_some, quoted

ENCODER_FORMAT = 1
MOST_JUDGES = 200
"""So many held-out donors choose the correction's g, whatever the inference."""
# What scoring costs on one core: each cell read, each twin, and each donor's coordinate in a twin.
SECONDS_A_CELL, SECONDS_A_TWIN, SECONDS_A_DONOR = 1e-6, 1e-3, 1e-8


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
        | {"control_arm", "control_effects", "predict", "device"}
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
    dates). By default, as long as half of the controls are followed; with `predict`, also half
    of each arm."""
    control_arm: Text | StrictInt | None = None
    """The value of panel.treatment that means untreated. Each other value is then a treatment."""
    control_effects: bool = False
    """Also estimate what each treatment would have done to each control."""
    predict: list[Text | StrictInt] | None = omitted_at(None, min_length=1, max_length=10_000)
    """Untreated units that await a decision. Each gets its expected course under control and
    under each treatment."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """`gpu` needs a GPU worker. `auto` takes one if there is one, and else a CPU."""

    @model_validator(mode="after")
    def _something_to_learn(self) -> Self:
        if self.reconstruction_weight == self.outcome_weight == 0:
            raise ValueError("reconstruction_weight and outcome_weight cannot both be 0")
        return self

    @property
    def needs_arms(self) -> bool:
        """Whether treated units must serve as donors too."""
        return self.control_effects or self.predict is not None

    def read_records(self, panel: PanelSpec, read: Callable[[PanelSpec], Records]) -> Records:
        if self.predict and panel.donors is not None:
            panel = panel.model_copy(update={"donors": [*panel.donors, *self.predict]})
        return read(panel)

    def prepare(
        self, records: Records, study: Study, learned: SyncTwinParameters | None
    ) -> Histories:
        return self.prepare_job(
            records, study, learned, JobData(study.panel, self, lambda _: records)
        )

    def prepare_job(
        self, records: Records, study: Study, learned: SyncTwinParameters | None, job: JobData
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
        roster = own_roster(records, job)
        if (roster.starts.arms == CONTROL).all():
            raise InvalidInput(
                "No unit is treated. Check panel.treated or panel.treatment, or list the units "
                "that await a decision in estimator.predict.",
                pointer_to("panel", study.panel.source_of_treatment),
            )
        histories = self._with_enough_donors(roster, job, learned)
        if learned and learned.encoder == "lstm":
            _check_step(histories, learned)
        notices = (*self._about_donors(histories), *self._unused(study))
        return replace(histories, warnings=(*histories.warnings, *notices))

    def queue(self, prepared: Histories, study: Study) -> Queue:
        if self.device == "gpu":
            return "gpu"
        if self.from_job is None or self.matching != "exact":
            return "long"
        placebos = max(study.inference.max_placebos, MOST_JUDGES)
        seconds = SECONDS_A_CELL * prepared.values.size
        pools = [(prepared.donors(), len(prepared.treated) + len(prepared.waiting))]
        for arm in usable_arms(prepared) if self.needs_arms else ():
            controls = len(prepared.controls) if self.control_effects else 0
            pools.append((prepared.donors(arm), controls + len(prepared.waiting)))
        for donors, targets in pools:
            twins = targets + min(placebos, len(donors))
            seconds += twins * (SECONDS_A_TWIN + SECONDS_A_DONOR * len(donors) * self.dimension)
        return "short" if seconds <= 2 else "long"

    def _with_enough_donors(
        self, roster: Roster, job: JobData, learned: SyncTwinParameters | None
    ) -> Histories:
        """Borrow from one earlier job after another, for as long as donors are too few."""
        ancestors = job.ancestors() if job.panel.donors is None else ()
        # Each is asked twice, since a lack of controls may show only once the arms are there.
        earlier_jobs = (earlier for earlier in ancestors for _ in range(2))
        obstacle = ""
        while True:
            try:
                return self._histories(roster, job, learned)
            except TooFewDonors as lack:
                if (earlier := next(earlier_jobs, None)) is None:
                    if not obstacle:
                        raise
                    raise InvalidInput(
                        f"There are too few donors here, and the earlier job's cannot serve: "
                        f"{obstacle}. Send donors along, or train again on a dataset that you "
                        f"keep. {lack.detail}",
                        "/estimator/from_job",
                    ) from None
                try:
                    roster = borrowed(roster, job, earlier, isinstance(lack, TooFewControls))
                except DataGone as gone:
                    obstacle = str(gone)

    def _histories(
        self, roster: Roster, job: JobData, learned: SyncTwinParameters | None
    ) -> Histories:
        if CONTROL not in roster.starts.arms:
            raise TooFewControls(
                "Every unit is treated or awaits a decision. SyncTwin also needs controls; check "
                "panel.treated or panel.treatment.",
                pointer_to("panel", job.panel.source_of_treatment),
            )
        if not roster.starts.arm_names:
            raise TooFewDonors(
                "No unit is treated, so none can show an effect.", "/estimator/predict"
            )
        pointer = "/estimator/from_job" if learned else "/estimator/encoder"
        histories = build_histories(
            roster,
            job.panel,
            follow_up=self.follow_up,
            max_history=self.max_history,
            keep_leavers=self.correction != "none",
            even_for=pointer if (learned or self).encoder == "lstm" else None,
        )
        self._check_donors(histories)
        return histories

    def _check_donors(self, histories: Histories) -> None:
        through = f"a history and outcomes up to {histories.follow_up:g} after the start"
        unread = "".join(f" {w.message}" for w in histories.warnings if w.code == "uneven_history")
        if (donors := histories.followed[histories.donors()].sum()) < MIN_DONORS:
            raise TooFewControls(
                f"SyncTwin needs {MIN_DONORS} controls with {through}; there are {donors}. Add "
                "controls, shorten estimator.follow_up, or use a method for small panels, such as "
                f"auto.{unread}",
                "/panel",
            )
        usable = usable_arms(histories)
        for arm, name in enumerate(histories.starts.arm_names):
            donors = histories.followed[histories.donors(arm)].sum()
            if arm not in usable and (self.control_effects or (self.predict and not usable)):
                option = "control_effects" if self.control_effects else "predict"
                raise TooFewDonors(
                    f"estimator.{option} needs {MIN_DONORS} units of each treatment with "
                    f"{through}; {quoted(name)} has {donors}. "
                    f"Add units, shorten estimator.follow_up, or leave out {option}.{unread}",
                    pointer_to("estimator", option),
                )

    def _about_donors(self, histories: Histories) -> Iterator[Notice]:
        arms = histories.starts.arms[histories.stored & histories.serving]
        if arms.size:
            message = (
                "The data has too few donors, so the earlier job's serve: "
                f"{counted((arms == CONTROL).sum(), 'control')} and "
                f"{counted((arms != CONTROL).sum(), 'treated unit')}."
            )
            yield Notice(code="stored_donors", message=message)
        usable = usable_arms(histories)
        small = [name for arm, name in enumerate(histories.starts.arm_names) if arm not in usable]
        if self.predict and small:
            message = (
                f"Fewer than {MIN_DONORS} units of these treatments were followed to the end, so "
                f"nothing is predicted under them: {name_some(small)}."
            )
            yield Notice(code="arms_left_out", message=message)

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


def usable_arms(histories: Histories) -> list[int]:
    """The arms with enough units to serve as donors."""
    arms = range(len(histories.starts.arm_names))
    return [arm for arm in arms if histories.followed[histories.donors(arm)].sum() >= MIN_DONORS]


def _check_step(histories: Histories, learned: SyncTwinParameters) -> None:
    if abs(histories.step / learned.step_length - 1) > SLACK:
        raise InvalidInput(
            f"The stored lstm encoder reads visits {learned.step_length:g} apart, and these "
            f"are {histories.step:g} apart. Use the same unit of time, or train again.",
            "/estimator/from_job",
        )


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
