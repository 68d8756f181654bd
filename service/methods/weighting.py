"""Options of the methods that weigh donors: sc, robust_sc, sdid, plug_in, augmented_sc and tsc."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from service.methods.cohort import CohortOptions
from service.methods.predictors import (
    Predictor,
    PredictorPanel,
    check_predictors,
    read_with_predictors,
    with_predictors,
)
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.schemas.base import Period, Text, omitted_at
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.schemas.study import BasisName, Study
from service.tables.labels import ColumnNames, canonical_label
from service.wording import quoted

Importance = Annotated[float, Field(ge=0, le=1e6)]
# About how many simplex fits a search for importances makes.
SEARCH_FITS = 7000


class WeightingOptions(CohortOptions):
    takes_gaps: ClassVar[bool] = False
    uses_covariates: ClassVar[bool] = False
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 2
    needs: ClassVar[str] = "A panel without gaps, one donor and two pre-treatment periods."
    relative_cost: ClassVar[float] = 1.5
    bases: ClassVar[tuple[BasisName, ...]] = ("donors", "units")
    """A fit's time, in simplex fits that weigh few donors; measured from 39 to 1,000 donors."""

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        periods = pre_periods + post_periods
        cell_seconds = 1e-8 + 1.5e-10 * min(donors, periods)
        return (1 + placebos) * self.relative_cost * (2e-4 + cell_seconds * donors * periods)


class MatchingOptions(WeightingOptions):
    """Methods that start from simplex weights on pre-period outcomes and covariates."""

    uses_covariates: ClassVar[bool] = True

    period_importance: dict[Text, Importance] = Field({}, max_length=10_000)
    """Period -> how much its squared mismatch counts. Periods left out count 1."""
    covariate_importance: dict[Text, Importance] = Field({}, max_length=1000)
    """Covariate -> how many typical periods it counts as. Covariates left out count 1."""

    def importance_of(self, periods: tuple[Period, ...]) -> list[float]:
        given = {canonical_label(key): value for key, value in self.period_importance.items()}
        return [given.get(canonical_label(period), 1.0) for period in periods]

    def importance_of_covariates(self, names: tuple[str, ...]) -> list[float]:
        matches = ColumnNames(names).matches
        given = {
            name: value for key, value in self.covariate_importance.items() for name in matches(key)
        }
        return [given.get(name, 1.0) for name in names]

    def prepare(self, records: Records, study: Study, learned: Any) -> Panel:
        panel = super().prepare(records, study, learned)
        if learned is None:
            self._check_covariate_importance(records)
            self._check_period_importance(panel)
        return panel

    def _check_covariate_importance(self, records: Records) -> None:
        named: list[str] = []
        for key in self.covariate_importance:
            pointer = pointer_to("estimator", "covariate_importance", key)
            found = records.column_names.matches(key)
            if len(found) != 1 or found[0] not in records.covariates:
                raise InvalidInput(
                    f"{quoted(key)} has an importance but is not a covariate. Add it to "
                    "panel.covariates, or remove it.",
                    pointer,
                )
            if found[0] in named:
                raise InvalidInput(f"{quoted(found[0])} has two importances. Keep one.", pointer)
            named += found

    def _check_period_importance(self, panel: Panel) -> None:
        if not self.period_importance:
            return
        starts = panel.assignment.first_masked[panel.assignment.is_treated].clip(1)
        before = panel.periods[: starts.max()]
        known = {canonical_label(period) for period in before}
        for key in self.period_importance:
            if canonical_label(key) not in known:
                raise InvalidInput(
                    f"{quoted(key)} is not a pre-treatment period. Name one from {before[0]} to "
                    f"{before[-1]}, written in the same way.",
                    pointer_to("estimator", "period_importance", key),
                )
        if not any(self.importance_of(panel.periods[: starts.min()])):
            raise InvalidInput(
                "Every period before the first treatment has importance 0. Raise at least one.",
                "/estimator/period_importance",
            )


class OutcomeModelOptions(WeightingOptions):
    """Methods that regress the donors' later outcomes on their histories and covariates."""

    uses_covariates: ClassVar[bool] = True

    outcome_model: Literal["ridge", "mlp", "boosted_trees"] = "ridge"
    """The regression of later outcomes on standardised pre-period outcomes and covariates."""
    penalty: float = Field(5.0, ge=1e-6, le=1e12)
    """The penalty of `ridge`."""
    folds: int = Field(5, ge=3, le=20)
    """How many groups the donors are split into to cross-fit `mlp` and `boosted_trees`."""

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        training = 0.0 if self.outcome_model == "ridge" else 2.0 * self.folds
        return training + super().fit_seconds(donors, pre_periods, post_periods, placebos)


class ScOptions(MatchingOptions):
    """Synthetic control: a convex combination of donors that matches the pre-period."""

    use_when: ClassVar[str] = (
        "The treated unit lies among the donors, and you want a few weights that are easy to read."
    )

    method: Literal["sc"] = "sc"
    intercept: bool = False
    """Let the treated unit differ from its synthetic control by a constant."""
    predictors: list[Predictor] | None = omitted_at(None, min_length=1, max_length=50)
    """Match on these means alone, by default with the importances that fit the outcome best."""
    fit_start: Period | None = omitted_at(None)
    """The first period whose outcome error the search for importances minimises."""
    fit_end: Period | None = omitted_at(None)
    """The last such period. By default the search uses the whole pre-period."""

    @model_validator(mode="after")
    def _one_way_of_matching(self) -> Self:
        if not self.predictors:
            if (self.fit_start, self.fit_end) != (None, None):
                raise ValueError(
                    "fit_start and fit_end need predictors; without them, use period_importance"
                )
            return self
        for name in ("intercept", "period_importance", "covariate_importance"):
            if getattr(self, name):
                raise ValueError(f"give either predictors or {name}, not both")
        importances = [predictor.importance for predictor in self.predictors]
        if set(importances) != {None} and (None in importances or not any(importances)):
            raise ValueError("give every predictor an importance, at least one above 0, or none")
        labels = [predictor.label for predictor in self.predictors]
        for label in labels:
            if labels.count(label) > 1:
                raise ValueError(f"the predictor {quoted(label)} is given twice; keep one")
        return self

    @property
    def averages_donors(self) -> bool:
        return not self.intercept

    def read_records(self, panel: PanelSpec, read: Callable[[PanelSpec], Records]) -> Records:
        if not self.predictors:
            return read(panel)
        return read_with_predictors(self.predictors, panel, read)

    def build(self, records: Records, study: Study) -> Panel:
        panel = super().build(records, study)
        if not self.predictors:
            return panel
        fit = self.fit_start, self.fit_end
        return with_predictors(panel, records, study.panel, self.predictors, fit)

    def check_inputs(self, panel: Panel, blocks: list[Block]) -> None:
        if isinstance(panel, PredictorPanel):
            check_predictors(panel, blocks)
        else:
            super().check_inputs(panel, blocks)

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        seconds = super().fit_seconds(donors, pre_periods, post_periods, placebos)
        if self.predictors and self.predictors[0].importance is None:
            count = len(self.predictors)
            match = 6e-6 + 2.5e-9 * (donors * count * (count + 4) + count * pre_periods)
            seconds += (1 + placebos) * SEARCH_FITS * match
        return seconds


class RobustScOptions(WeightingOptions):
    """Robust synthetic control: ridge regression on a low-rank approximation of the donors."""

    use_when: ClassVar[str] = (
        "Donors are many and noisy, a few factors drive them, and negative weights are acceptable."
    )
    relative_cost: ClassVar[float] = 10

    method: Literal["robust_sc"] = "robust_sc"
    rank: Literal["auto"] | Annotated[int, Field(ge=1, le=1000)] = "auto"
    """How many singular values to keep. `auto` keeps those that stand above the noise."""
    ridge: float | None = Field(None, ge=0, le=1e300)
    """The penalty on the weights, in the outcome's squared units. By default it follows the
    variance of what the rank leaves out."""

    def check_cohort(self, donors: int, pre_periods: int, post_periods: int) -> None:
        most = min(donors, pre_periods + post_periods)
        if self.rank != "auto" and self.rank > most:
            raise InvalidInput(
                f"{donors} donors over {pre_periods + post_periods} periods have a rank of at "
                f'most {most}. Lower the rank from {self.rank}, or set it to "auto".',
                "/estimator/rank",
            )


class SdidOptions(WeightingOptions):
    """Synthetic difference-in-differences: weights on both donors and pre-periods."""

    use_when: ClassVar[str] = (
        "Units differ in level but move together, and the average effect matters most."
    )
    relative_cost: ClassVar[float] = 3

    method: Literal["sdid"] = "sdid"


class PlugInOptions(OutcomeModelOptions):
    """The outcome model's prediction for the treated unit."""

    use_when: ClassVar[str] = "There are enough donors to learn how a history predicts the future."
    relative_cost: ClassVar[float] = 2
    bases: ClassVar[tuple[BasisName, ...]] = ("donors",)

    method: Literal["plug_in"] = "plug_in"


class AugmentedScOptions(OutcomeModelOptions, MatchingOptions):
    """Synthetic control, corrected by an outcome model for the mismatch that it leaves."""

    use_when: ClassVar[str] = (
        "Plain synthetic control fits the pre-period poorly, and extrapolation is acceptable."
    )
    relative_cost: ClassVar[float] = 3

    method: Literal["augmented_sc"] = "augmented_sc"


class TscOptions(OutcomeModelOptions, MatchingOptions):
    """Targeted synthetic control: weights tilted in each period to balance model residuals."""

    use_when: ClassVar[str] = (
        "The outcome is binary or bounded, and the estimate must stay a weighted mean of donors."
    )
    relative_cost: ClassVar[float] = 7

    method: Literal["tsc"] = "tsc"
    direction: Literal["residual", "prediction"] = "residual"
    """Tilt the weights along the donors' residuals, or along their predictions."""
    shrink: Literal["auto"] | Annotated[float, Field(ge=0, le=1)] = "auto"
    """The share of the tilt to apply: 0 is `sc`, 1 the full update. `auto` picks it for each
    treated unit on its last pre-periods."""

    @property
    def averages_donors(self) -> bool:
        return True
