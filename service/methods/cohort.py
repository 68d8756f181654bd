"""What the synthetic control methods ask of a panel, checked when a job is submitted."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from service.methods.base import MethodOptions, Queue
from service.methods.reuse import as_fitted, fitted_part
from service.methods.variants import HORIZON, rehearsal_panels
from service.panels.grid.blocks import Block, cut_blocks
from service.panels.grid.building import build_panel
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.results.common import LearnedParameters
from service.schemas.results.effects import CohortParameters
from service.schemas.study import InferenceSpec, Study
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
COHORT_SETTINGS = {"panel": ("anticipation",), "inference": ("horizon", "band")}


class CohortOptions(MethodOptions[Panel]):
    """A method that fits each cohort, the units first treated in one period, with the donors."""

    parameters_type: ClassVar[type[LearnedParameters]] = CohortParameters
    takes_gaps: ClassVar[bool] = False
    uses_covariates: ClassVar[bool] = False
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 1

    def check_cohort(self, donors: int, pre_periods: int, post_periods: int) -> None:
        """Raise InvalidInput if these options cannot fit a cohort of this size."""

    def check_blocks(self, panel: Panel, blocks: list[Block]) -> None:
        """Raise InvalidInput if these options cannot fit these blocks' cells."""

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        """Roughly what one target and its placebos cost."""
        return (1 + placebos) * (2e-4 + 2e-8 * donors * (pre_periods + post_periods))

    def build(self, records: Records, study: Study) -> Panel:
        """The panel before it is checked, or matched to an earlier job's parameters."""
        return build_panel(records, study.panel, gaps_allowed=self.takes_gaps)

    def prepare(self, records: Records, study: Study, learned: Any) -> Panel:
        if learned is not None:
            records = records.spelled_as(learned.outcome, learned.covariates)
        panel = self.build(records, study)
        _check_magnitude(panel)
        panel = panel.noting(*self._unused_inputs(study, reused=learned is not None))
        if not self.uses_covariates:
            panel = replace(panel, covariates={})
        if learned is not None:
            panel = fitted_part(panel, learned)
        self.check_fits(as_fitted(panel, learned), study)
        self._check_inference(panel, study, learned)
        return panel

    def rehearsals(self, panel: Panel, study: Study) -> list[Panel]:
        """The backdated panels that calibrate `inference.horizon`, as far as they can be fitted."""
        horizon, anticipation = study.inference.horizon, study.panel.anticipation
        if horizon is None:
            return []
        panels = rehearsal_panels(panel, horizon, anticipation, self.min_pre_periods)
        for count, earlier in enumerate(panels):
            try:
                self.check_fits(earlier, study)
            except InvalidInput as reason:
                if count:
                    return panels[:count]
                raise InvalidInput(
                    f"inference.horizon is rehearsed on the history, with the start moved "
                    f"{counted(horizon, 'period')} earlier, and that cannot be fitted. {reason}",
                    HORIZON,
                ) from None
        return panels

    def _check_inference(self, panel: Panel, study: Study, learned: Any) -> None:
        inference = study.inference
        placebos = min(int(panel.assignment.is_donor.sum()), inference.max_placebos)
        if inference.method not in (None, "placebo"):
            lack = f"inference.method is {inference.method}. Set it to placebo"
        elif learned is not None and learned.outcome != panel.outcome_name:
            lack = "from_job gives none for another outcome. Fit again"
        elif placebos < 2:
            lack = "there are fewer than two. Add donors or raise inference.max_placebos"
        else:
            self.rehearsals(panel, study)
            return
        for name in _settings_given(study, "inference"):
            raise InvalidInput(
                f"inference.{name} rests on placebos, and {lack}, or leave out inference.{name}.",
                pointer_to("inference", name),
            )

    def check_fits(self, panel: Panel, study: Study) -> None:
        """Raise InvalidInput unless every cohort of the panel can be fitted."""
        donors = int(panel.assignment.is_donor.sum())
        if donors < self.min_donors:
            raise InvalidInput(
                f"{self.method} needs at least {counted(self.min_donors, 'donor')} (units that are "
                f"never treated), and the panel has {donors}. Add donors or choose another method.",
                "/panel/unit",
            )
        blocks = cut_blocks(panel.assignment)
        for block in blocks:
            if block.start < self.min_pre_periods:
                raise self._too_early(panel, block, study)
            self.check_cohort(donors, block.start, len(panel.periods) - block.start)
        _check_covariates(panel, blocks)
        self.check_blocks(panel, blocks)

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
        donors, periods = int(prepared.assignment.is_donor.sum()), len(prepared.periods)
        placebos = min(donors, study.inference.max_placebos)
        if study.inference.method not in (None, "placebo"):
            placebos = 0
        seconds = 0.0
        averaging = COVARIATE_CELL_SECONDS * prepared.outcome.size * len(prepared.covariates)
        studies = 1 + ("backdate" in study.checks) + len(self.rehearsals(prepared, study))
        for block in cut_blocks(prepared.assignment):
            start, size = block.start, len(block.targets)
            # A covariate is matched as one more pre-period.
            shape = (donors, start + len(prepared.covariates), periods - start)
            whole = averaging + self.fit_seconds(*shape, placebos + size - 1)
            whole += CELL_SECONDS * periods * (size + placebos)
            seconds += whole * studies
            if "leave_one_out" in study.checks:
                refit = averaging + self.fit_seconds(*shape, size - 1)
                seconds += min(donors, MAX_DONORS_LEFT_OUT) * refit
        return "short" if seconds <= SHORT_JOB_SECONDS else "long"

    def _unused_inputs(self, study: Study, reused: bool) -> list[Notice]:
        inference, defaults = study.inference, InferenceSpec()
        unused = {
            "panel.covariates": bool(study.panel.covariates) and not self.uses_covariates,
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


def refuse_cohort_settings(method: str, study: Study) -> None:
    """For a method of another kind, which would otherwise ignore them."""
    for part in COHORT_SETTINGS:
        for name in _settings_given(study, part):
            raise InvalidInput(
                f"{method} cannot honour {part}.{name}. Leave it out, or choose a synthetic "
                "control method such as auto.",
                pointer_to(part, name),
            )


def _settings_given(study: Study, part: str) -> list[str]:
    spec = getattr(study, part)
    defaults = type(spec).model_fields
    return [name for name in COHORT_SETTINGS[part] if getattr(spec, name) != defaults[name].default]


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
    deadline = np.full(len(panel.units), len(panel.periods))
    for block in reversed(blocks):
        deadline[block.targets] = deadline[block.donors] = block.start
    in_time = np.arange(len(panel.periods)) < deadline[:, None]
    for name, values in panel.covariates.items():
        empty = np.flatnonzero(~(np.isfinite(values) & in_time).any(axis=1))
        if len(empty):
            raise InvalidInput(
                f"The covariate {quoted(name)} has no value before treatment starts for "
                f"{name_some([panel.units[row] for row in empty])}. Fill it in, exclude those "
                "units or drop the covariate.",
                "/panel/covariates",
            )
