"""What the synthetic control methods ask of a panel, checked when a job is submitted."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from service.methods.base import MethodOptions, Queue
from service.methods.bases import design_warnings, settle_basis
from service.methods.left_out import cells_left_out, nothing_to_compare
from service.methods.reuse import fitted_part, stored_blocks
from service.methods.variants import HORIZON, refuse_staggering, rehearsal_panels
from service.panels.grid.blocks import Block, DonorRule, covered_cells, cut_blocks
from service.panels.grid.building import build_panel
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.panels.warnings.windows import partial_windows
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.results.auto import MethodChoice
from service.schemas.results.common import LearnedParameters
from service.schemas.results.effects import CohortParameters
from service.schemas.study import BasisName, InferenceSpec, Study
from service.wording import counted, name_some, quoted

SHORT_JOB_SECONDS = 2.0
# The cost of writing one period of one unit into a result.
CELL_SECONDS = 3e-6
# The cost of averaging one cell of a covariate, which every cohort and refit repeats.
COVARIATE_CELL_SECONDS = 5e-8
# The most donors that `leave_one_out` refits without.
MAX_DONORS_LEFT_OUT = 40
# Much below this, squared errors underflow to zero.
SMALLEST_OUTCOME = 1e-100
# What only the study of a cohort method honours, by its part of the request.
COHORT_SETTINGS = {
    "panel": (
        *("anticipation", "last_treated", "cooldown", "comparison"),
        *("cluster", "weights", "group", "spend"),
    ),
    "inference": ("horizon", "band", "basis", "calibration"),
}


class CohortOptions(MethodOptions[Panel]):
    """A method that fits each cohort, the units first treated in one period, with the donors."""

    parameters_type: ClassVar[type[LearnedParameters]] = CohortParameters
    takes_gaps: ClassVar[bool] = False
    uses_covariates: ClassVar[bool] = False
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 1
    donors_may_change: ClassVar[bool] = False
    """Whether one fit can lose donors over time. It then sees their later cells as NaN."""
    bases: ClassVar[tuple[BasisName, ...]] = ("donors",)
    """Those that it offers, the preferred one first."""
    predicts_every_donor: ClassVar[bool] = False
    """Whether the basis `units` knows every donor's error, and not only the sampled placebos'."""
    prefers_not_yet_treated: ClassVar[bool] = False
    min_placebos: ClassVar[int] = 2
    """With fewer donors, the basis `donors` gives no interval."""

    def chosen(
        self, panel: Panel, study: Study, learned: CohortParameters | None
    ) -> tuple["CohortOptions", MethodChoice | None]:
        """The options that fit this design. Only `auto` has a choice to make, and to explain."""
        return self, None

    @property
    def averages_donors(self) -> bool:
        """Whether the counterfactual cannot leave the donors' range."""
        return False

    @property
    def applies_remedies(self) -> bool:
        """Whether a study drops broken donors and allows for odd periods, or only warns of them."""
        return False

    def check_cohort(self, donors: int, pre_periods: int, post_periods: int) -> None:
        """Raise InvalidInput if these options cannot fit a cohort of this size."""

    def check_blocks(self, panel: Panel, blocks: list[Block]) -> None:
        """Raise InvalidInput if these options cannot fit these blocks' cells."""

    def check_inputs(self, panel: Panel, blocks: list[Block]) -> None:
        """Raise InvalidInput if a block lacks the covariates that it is matched on."""
        _check_covariates(panel, blocks)

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        """Roughly what one target and its placebos cost."""
        return (1 + placebos) * (2e-4 + 2e-8 * donors * (pre_periods + post_periods))

    def build(self, records: Records, study: Study) -> Panel:
        """The panel before it is checked, or matched to an earlier job's parameters."""
        return build_panel(records, study.panel, gaps="all" if self.takes_gaps else "ends")

    def prepare(self, records: Records, study: Study, learned: Any) -> Panel:
        if learned is not None:
            records = records.spelled_as(learned.outcome, learned.covariates)
        panel = self.build(records, study)
        _check_magnitude(panel)
        if learned is not None:
            if not self.uses_covariates:
                panel = replace(panel, covariates={})
            panel = fitted_part(panel, learned)
        options, _ = self.chosen(panel, study, learned)
        panel = panel.noting(*options._unused_inputs(study, reused=learned is not None))
        if not options.uses_covariates:
            panel = replace(panel, covariates={})
        settled, reasons = options.settled(panel, study), list[InvalidInput]()
        blocks = options.blocks(panel, settled, learned, reasons)
        options._check_inference(panel, settled, blocks, learned)
        return panel.noting(
            *cells_left_out(panel, blocks, reasons),
            *design_warnings(panel, settled.inference),
            *partial_windows(panel, blocks),
        )

    def settled(self, panel: Panel, study: Study) -> Study:
        """Write the comparison and the basis into the study, so that its variants keep them."""
        not_yet = self.prefers_not_yet_treated or not panel.assignment.is_donor.any()
        comparison = study.panel.comparison or ("not_yet_treated" if not_yet else "never_treated")
        basis = settle_basis(
            self.method, self.bases, panel, study.inference, self.predicts_every_donor
        )
        return study.model_copy(
            update={
                "panel": study.panel.model_copy(update={"comparison": comparison}),
                "inference": study.inference.model_copy(update={"basis": basis}),
            }
        )

    def blocks(
        self,
        panel: Panel,
        study: Study,
        learned: CohortParameters | None = None,
        reasons: list[InvalidInput] | None = None,
    ) -> list[Block]:
        """The blocks that can be fitted, or InvalidInput. `reasons` hears why others cannot."""
        reasons, seen = [] if reasons is None else reasons, np.isfinite(panel.outcome)
        if learned is not None:
            kept = stored_blocks(panel, learned, self.donors_may_change)
        else:
            kept, refused = [], set()
            for block in cut_blocks(panel.assignment, seen, self._donor_rule(study)):
                try:
                    self._check_block(panel, block, study)
                except InvalidInput as reason:
                    refused.add(block.start)
                    reasons.append(reason)
                if block.start not in refused:
                    kept.append(block)
        if not (covered_cells(panel.assignment, kept) & panel.assignment.treated & seen).any():
            if reasons:
                raise reasons[0]
            raise nothing_to_compare(panel, study.panel, self.method, self.min_donors)
        self.check_inputs(panel, kept)
        self.check_blocks(panel, kept)
        return kept

    def _donor_rule(self, study: Study) -> DonorRule:
        not_yet = study.panel.comparison == "not_yet_treated"
        rule = DonorRule(not_yet, self.min_donors, self.donors_may_change)
        if self.donors_may_change or not self.takes_gaps:
            return rule._replace(absence="none")
        return rule._replace(absence="late") if not_yet or self.prefers_not_yet_treated else rule

    def _check_block(self, panel: Panel, block: Block, study: Study) -> None:
        if block.start < self.min_pre_periods:
            raise self._too_early(panel, block, study)
        self.check_cohort(len(block.donors), block.start, block.end - block.start)

    def rehearsals(self, panel: Panel, study: Study) -> list[Panel]:
        """The backdated panels that calibrate `inference.horizon`, as far as they can be fitted."""
        horizon, anticipation = study.inference.horizon, study.panel.anticipation
        if horizon is None:
            return []
        refuse_staggering(panel)
        if study.inference.basis == "history":
            return []
        panels = rehearsal_panels(panel, horizon, anticipation, self.min_pre_periods)
        for count, earlier in enumerate(panels):
            try:
                self.blocks(earlier, study)
            except InvalidInput as reason:
                if count:
                    return panels[:count]
                raise InvalidInput(
                    f"inference.horizon is rehearsed on the history, with the start moved "
                    f"{counted(horizon, 'period')} earlier, and that cannot be fitted. {reason}",
                    HORIZON,
                ) from None
        return panels

    def _check_inference(
        self, panel: Panel, study: Study, blocks: list[Block], learned: Any
    ) -> None:
        inference = study.inference
        placebos = min(len(blocks[0].donors), inference.max_placebos)
        if inference.method not in (None, "placebo"):
            lack = f"inference.method is {inference.method}. Set it to placebo"
        elif learned is not None and learned.outcome != panel.outcome_name:
            lack = "from_job gives none for another outcome. Fit again"
        elif placebos < 2 and inference.basis != "history":
            lack = "there are fewer than two. Add donors or raise inference.max_placebos"
        else:
            self.rehearsals(panel, study)
            return
        for name in _settings_given(study, "inference", ("horizon", "band")):
            raise InvalidInput(
                f"inference.{name} rests on placebos, and {lack}, or leave out inference.{name}.",
                pointer_to("inference", name),
            )

    def _too_early(self, panel: Panel, block: Block, study: Study) -> InvalidInput:
        least, units = counted(self.min_pre_periods, "pre-period"), panel.names(block.targets)
        if not panel.assignment.treated[block.targets[0], block.start]:
            return InvalidInput(
                f"An anticipation of {counted(study.panel.anticipation, 'period')} leaves fewer "
                f"than the {least} that the method needs for {name_some(units)}. Lower it, add "
                "earlier periods or exclude those units.",
                "/panel/anticipation",
            )
        return InvalidInput(
            f"{self.method} needs at least {least}, and {quoted(units[0])}, first treated in "
            f"{panel.periods[block.start]}, has {block.start}. Add earlier periods, exclude the "
            "unit or choose another method.",
            pointer_to("panel", "treated", units[0])
            if units[0] in (study.panel.treated or {})
            else pointer_to("panel", study.panel.source_of_treatment),
        )

    def queue(self, prepared: Panel, study: Study) -> Queue:
        options, _ = self.chosen(prepared, study, None)
        return "short" if options._seconds(prepared, study) <= SHORT_JOB_SECONDS else "long"

    def _seconds(self, prepared: Panel, study: Study) -> float:
        study, seconds = self.settled(prepared, study), 0.0
        most = study.inference.max_placebos if study.inference.method in (None, "placebo") else 0
        averaging = COVARIATE_CELL_SECONDS * prepared.outcome.size * len(prepared.covariates)
        studies = 1 + ("backdate" in study.checks) + len(self.rehearsals(prepared, study))
        rule = self._donor_rule(study)
        for block in cut_blocks(prepared.assignment, np.isfinite(prepared.outcome), rule):
            start, periods, size = block.start, block.end, len(block.targets)
            donors = len(block.donors)
            placebos = 0 if study.inference.basis == "history" else min(donors, most)
            # A covariate is matched as one more pre-period.
            shape = (donors, start + len(prepared.covariates), periods - start)
            whole = averaging + self.fit_seconds(*shape, placebos + size - 1)
            whole += CELL_SECONDS * periods * (size + placebos)
            seconds += whole * studies
            if "leave_one_out" in study.checks:
                refit = averaging + self.fit_seconds(*shape, size - 1)
                seconds += min(donors, MAX_DONORS_LEFT_OUT) * refit
        return seconds

    def _unused_inputs(self, study: Study, reused: bool) -> list[Notice]:
        inference, defaults = study.inference, InferenceSpec()
        unused = {
            "panel.covariates": bool(study.panel.covariates and study.panel.unit)
            and not self.uses_covariates,
            "panel.index_time": study.panel.index_time is not None,
            "inference.draws": inference.draws != defaults.draws,
            f"inference.max_placebos with inference.method {inference.method}": (
                inference.max_placebos != defaults.max_placebos
                and inference.method not in (None, "placebo")
            ),
            "checks with from_job, as they would fit again": reused and bool(study.checks),
        }
        return [
            Notice(code="unused_input", message=f"{self.method} does not use {name}.")
            for name, given in unused.items()
            if given
        ]


def refuse_cohort_settings(method: str, study: Study, honoured: Collection[str] = ()) -> None:
    """For a method of another kind, which would otherwise ignore them."""
    for part, names in COHORT_SETTINGS.items():
        for name in _settings_given(study, part, [each for each in names if each not in honoured]):
            raise InvalidInput(
                f"{method} cannot honour {part}.{name}. Leave it out, or choose a synthetic "
                "control method such as auto.",
                pointer_to(part, name),
            )


def _settings_given(study: Study, part: str, names: Iterable[str]) -> list[str]:
    spec = getattr(study, part)
    defaults = type(spec).model_fields
    return [name for name in names if getattr(spec, name) != defaults[name].default]


def _check_magnitude(panel: Panel) -> None:
    largest = max(np.fmax.reduce(panel.outcome, None), -np.fmin.reduce(panel.outcome, None))
    if 0 < largest < SMALLEST_OUTCOME:
        raise InvalidInput(
            f"No outcome reaches {SMALLEST_OUTCOME:g} in size, which is too small to compute "
            "with. Multiply the column by a constant.",
            "/panel/outcome",
        )


def _check_covariates(panel: Panel, blocks: list[Block]) -> None:
    """Covariates enter as pre-period means, so each unit needs a value before its cohort starts."""
    deadline = np.zeros(len(panel.units), dtype=np.int64)
    for block in reversed(blocks):
        deadline[block.targets] = deadline[block.donors] = block.start
    in_time = np.arange(len(panel.periods)) < deadline[:, None]
    for name, values in panel.covariates.items():
        empty = np.flatnonzero(~(np.isfinite(values) & in_time).any(axis=1) & (deadline > 0))
        if len(empty):
            raise InvalidInput(
                f"The covariate {quoted(name)} has no value before treatment starts for "
                f"{name_some([panel.units[row] for row in empty])}. Fill it in, exclude those "
                "units or drop the covariate.",
                "/panel/covariates",
            )
