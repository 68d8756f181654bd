"""Parts of every result."""

from importlib.metadata import version as installed_version

from service.schemas.base import Notice, ResponseModel

VERSION = installed_version("elsewise")


class Estimate(ResponseModel):
    """A number and its uncertainty; null where the inference cannot give it."""

    estimate: float | None
    lower: float | None = None
    upper: float | None = None
    level: float | None = None
    p_value: float | None = None


class BaseResult(ResponseModel):
    method: str
    seed: int
    version: str = VERSION
    """The release of Elsewise that computed the result."""
    warnings: list[Notice] = []

    def summary(self) -> Estimate:
        """The headline estimate."""
        raise NotImplementedError


class LearnedParameters(ResponseModel):
    """What a fit learned. Subclasses add `kind`, a literal that selects them."""

    format: int = 1
    """The version of this layout."""
    method: str
