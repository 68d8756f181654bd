"""Options of synthetic blip effects."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictInt, model_validator

from service.methods.base import MethodOptions, Queue
from service.methods.blips_questions import (
    MAX_PERIODS,
    Action,
    BestSpec,
    BlipsJob,
    SequenceSpec,
    pose_questions,
)
from service.methods.cohort import refuse_cohort_settings
from service.panels.actions.building import ActionPanel, build_action_panel, panel_for_reuse
from service.panels.actions.doubts import doubts_about
from service.panels.records import Records
from service.schemas.base import Text
from service.schemas.problems import LimitExceeded
from service.schemas.results.common import LearnedParameters
from service.schemas.results.sequences import BlipsParameters, Dynamics
from service.schemas.study import InferenceMethod, Study

MAX_BLIPS = 50_000
MAX_UNIT_OUTCOMES = 5_000_000
MAX_UNIT_DRAWS = 2_000_000_000


class BlipsOptions(MethodOptions[BlipsJob]):
    """Synthetic blip effects: any unit's expected outcome under any sequence of actions."""

    use_when: ClassVar[str] = (
        "Units take one of several actions in each period, and you want their outcomes under "
        "other sequences of actions."
    )
    needs: ClassVar[str] = (
        "A column of actions; covariates, or periods before any unit leaves control; units that "
        "stay in control; and, for each period and action, more units that first leave control "
        "with it than the rank (tens, for useful intervals)."
    )
    inference_methods: ClassVar[tuple[InferenceMethod, ...]] = ("bootstrap", "none")
    parameters_type: ClassVar[type[LearnedParameters]] = BlipsParameters
    reuse_options: ClassVar[frozenset[str]] = frozenset({"sequences", "best"})
    question_options: ClassVar[frozenset[str]] = reuse_options
    keeps_scale: ClassVar[bool] = True

    method: Literal["blips"] = "blips"
    dynamics: Dynamics = "time_varying"
    """`time_invariant`: an action's effect depends only on the lag. `unrestricted`: effects need
    not add, and donors must have taken the very sequence."""
    control: Action | Annotated[dict[Text, Action], Field(max_length=MAX_PERIODS)] = "0"
    """The control action, or a map from period to it, in which periods left out take "0"."""
    rank: Literal["auto"] | Annotated[StrictInt, Field(ge=1, le=200)] = "auto"
    """The number of components of the features. Too high costs little, too low a lot."""
    sequences: list[SequenceSpec] | None = Field(None, min_length=1, max_length=1000)
    """By default, one for each action, taken in every period."""
    best: BestSpec | None = None
    """Also find each unit's best sequence."""

    @model_validator(mode="after")
    def _one_control_if_time_invariant(self) -> Self:
        if self.dynamics == "time_invariant" and isinstance(self.control, dict):
            raise ValueError("time_invariant dynamics need one control action, not a map")
        return self

    @model_validator(mode="after")
    def _effects_add_for_own_actions(self) -> Self:
        observed = any(spec.base == "observed" for spec in self.sequences or ())
        has_start = self.best is not None and self.best.start is not None
        if self.dynamics == "unrestricted" and (observed or has_start):
            raise ValueError(
                "the base `observed` and best.start need effects that add; fit with the dynamics "
                "time_varying or time_invariant"
            )
        return self

    def prepare(self, records: Records, study: Study, learned: BlipsParameters | None) -> BlipsJob:
        refuse_cohort_settings(self.method, study)
        if learned is None:
            panel = build_action_panel(records, study.panel, self.control)
        else:
            records = records.spelled_as(learned.outcome, learned.covariates)
            panel = panel_for_reuse(records, study.panel, learned)
        job = pose_questions(panel, records, self.sequences, self.best)
        _check_size(job, study)
        asked = [*job.sequences, job.best.base] if job.best else job.sequences
        at_end = any(question.at == len(panel.periods) - 1 for question in asked)
        doubts = doubts_about(panel, records, study.panel, asks_about_the_end=at_end)
        return replace(job, warnings=(*job.warnings, *doubts))

    def queue(self, prepared: BlipsJob, study: Study) -> Queue:
        panel = prepared.panel
        units, features = panel.features.shape
        draws = study.inference.draws if study.inference.method != "none" else 0
        regressions = _count_blips(panel)
        if self.dynamics == "unrestricted":
            regressions = units * len(panel.periods) // 10
        # These are summed unit by unit, in every draw.
        by_unit = sum(bool(each.kept or each.reference.kept) for each in prepared.sequences)
        by_unit += prepared.best is not None
        seconds = (
            5e-4 * regressions
            + 3e-6 * units * len(prepared.sequences)
            + 1e-8 * units * len(panel.periods) * (100 + draws) * (1 + by_unit)
            + 4e-8 * features**2 * (units + features)
        )
        return "short" if seconds <= 2 else "long"


def _count_blips(panel: ActionPanel) -> int:
    periods = len(panel.periods)
    return periods * (periods + 1) // 2 * (len(panel.actions) - 1)


def _check_size(job: BlipsJob, study: Study) -> None:
    panel, units = job.panel, len(job.panel.units)
    if _count_blips(panel) > MAX_BLIPS:
        raise LimitExceeded(
            f"{len(panel.periods):,} periods of {len(panel.actions):,} actions make "
            f"{_count_blips(panel):,} blips; the limit is {MAX_BLIPS:,}. Use coarser periods, "
            "fewer actions or an earlier panel.end.",
            "/panel/treatment",
        )
    if units * len(job.sequences) > MAX_UNIT_OUTCOMES:
        raise LimitExceeded(
            f"{units:,} units under {len(job.sequences):,} sequences pass the limit of "
            f"{MAX_UNIT_OUTCOMES:,} outcomes in a result. Ask for fewer sequences, and for the "
            "rest with from_job.",
            "/estimator/sequences",
        )
    if study.inference.method != "none" and units * study.inference.draws > MAX_UNIT_DRAWS:
        raise LimitExceeded(
            f"Units times draws may be at most {MAX_UNIT_DRAWS:,}. Lower inference.draws to "
            f"{MAX_UNIT_DRAWS // units:,}.",
            "/inference/draws",
        )
