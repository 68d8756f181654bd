"""What a method's module must define. mypy checks each against these in the registry."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from service.methods.cohort import CohortOptions
from service.schemas.problems import EstimationFailed, InvalidInput
from service.wording import name_some
from workers.cohorts.cohort import Cohort, CohortFit
from workers.context import JobOutput, Run

# What a method raises on data that it cannot fit. A timeout or a cancellation is not among them.
FIT_FAILURES = (EstimationFailed, InvalidInput, np.linalg.LinAlgError)


class CohortMethod(Protocol):
    """Predicts one cohort from its donors. The study adds staggering, intervals and checks."""

    def fit(self, options: Any, cohort: Cohort, run: Run, /) -> CohortFit: ...

    def apply(self, options: Any, model: Any, cohort: Cohort, run: Run, /) -> CohortFit:
        """For `from_job`. The cohort has the units, covariates and pre-periods that `fit` had."""


class StandaloneMethod(Protocol):
    """Makes its whole result from what its options' `prepare` returned."""

    def estimate(self, options: Any, prepared: Any, run: Run, /) -> JobOutput: ...


@dataclass(frozen=True)
class Fitter:
    """A cohort method with its options, within one run."""

    method: CohortMethod
    options: CohortOptions
    run: Run

    def within(self, part: str, done: int = 0, total: int = 1) -> "Fitter":
        """Start on a part of the study, which the progress then names: `cohort 3 of 40: fit`."""
        run = self.run.within(f"{part} {done + 1} of {total}" if total > 1 else part)
        run.monitor.progress("fit", 0, 1)
        return replace(self, run=run)

    def fit(self, cohort: Cohort, model: Any = None) -> CohortFit:
        """Fit the cohort, or apply a stored model to it."""
        self.run.monitor.checkpoint()
        fit = (
            self.method.fit(self.options, cohort, self.run)
            if model is None
            else self.method.apply(self.options, model, cohort, self.run)
        )
        needed = fit.prediction.counterfactual[:, fit.history.start if fit.history else 0 :]
        broken = np.flatnonzero(~np.isfinite(needed).all(axis=1))
        if len(broken):
            raise EstimationFailed(
                f"{self.options.method} found no finite counterfactual for "
                f"{name_some([cohort.target_names[row] for row in broken])}. Look for extreme "
                "values in the outcome, or choose another method."
            )
        return fit
