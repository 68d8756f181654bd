"""Parts of every result."""

from collections.abc import Iterable
from importlib.metadata import version as installed_version
from typing import Literal

from service.schemas.base import Notice, ResponseModel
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


def verdict_of(effect: Estimate, severities: Iterable[Severity] = ()) -> Verdict:
    if "serious" in severities:
        return "doubtful"
    if (effect.lower or 0) > 0:
        return "increase"
    return "decrease" if (effect.upper or 0) < 0 else "inconclusive"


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


class LearnedParameters(ResponseModel):
    """What a fit learned. Subclasses add `kind`, a literal that selects them."""

    format: int = 1
    """The version of this layout."""
    method: str
