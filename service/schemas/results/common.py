"""Parts of every result."""

from collections.abc import Iterable
from importlib.metadata import version as installed_version
from typing import Literal

from service.schemas.base import Notice, ResponseModel, omitted_at
from service.schemas.warnings import Severity

VERSION = installed_version("elsewise")
Verdict = Literal["increase", "decrease", "inconclusive", "doubtful"]


class Estimate(ResponseModel):
    """A number and its uncertainty; null where the inference cannot give it."""

    estimate: float | None
    lower: float | None = None
    upper: float | None = None
    level: float | None = None
    p_value: float | None = None
    standard_error: float | None = omitted_at(None)
    """For a mean effect whose interval rests on the basis `units`."""


def verdict_of(effect: Estimate, severities: Iterable[Severity] = ()) -> Verdict:
    if "serious" in severities:
        return "doubtful"
    if (effect.lower or 0) > 0:
        return "increase"
    return "decrease" if (effect.upper or 0) < 0 else "inconclusive"


class Headline(ResponseModel):
    """What a job repeats from its result. Null until then, and for jobs of earlier releases."""

    verdict: Verdict | None = None
    """The result's."""
    total_effect: Estimate | None = None
    """The result's. Like `summary`, it holds at every look if there is a horizon."""
    total_lift: Estimate | None = None


class BaseResult(ResponseModel):
    method: str
    seed: int
    version: str = VERSION
    """The release of Elsewise that computed the result."""
    warnings: list[Notice] = []
    verdict: Verdict | None = None
    """`doubtful` with a serious warning, and else whether the interval of the job's `summary` lies
    above or below zero. Null for a sound plan, and in results of earlier releases."""

    def summary(self) -> Estimate:
        """The headline estimate."""
        raise NotImplementedError

    def judge(self) -> Verdict | None:
        """Work out the verdict, which a stored result may lack."""
        return verdict_of(self.summary(), [warning.severity for warning in self.warnings])

    def conclude(self) -> None:
        """Record what follows from the warnings, once they are all in."""
        self.verdict = self.judge()

    def headline(self) -> Headline:
        return Headline(verdict=self.verdict)


class LearnedParameters(ResponseModel):
    """What a fit learned. Subclasses add `kind`, a literal that selects them."""

    format: int = 1
    """The version of this layout."""
    method: str
