"""What each kind of result says of itself. The words hold users' text: escape them where shown."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

from service.reports.parts import Row, Section, Table, Tile
from service.schemas import warnings
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec
from service.schemas.results.common import BaseResult

Kind = TypeVar("Kind", bound=BaseResult)
DOUBTFUL = "Do not rely on this answer yet."


@dataclass(frozen=True)
class Presenter(ABC, Generic[Kind]):
    """Of the request it is given only the panel, as a job does not always get what it asked for."""

    assumes: ClassVar[str]
    headline: ClassVar[str] = "Effect"
    """What the job's `summary` is."""
    result: Kind
    outcome: str = "the outcome"
    panel: PanelSpec = field(default_factory=PanelSpec.model_construct)

    def warning(self, code: str) -> str:
        """The message of the result's first warning with this code; empty if it has none."""
        return next((each.message for each in self.result.warnings if each.code == code), "")

    def doubts(self) -> list[Notice]:
        """The serious warnings, which come before any figure."""
        doubts = [each for each in self.result.warnings if each.severity == "serious"]
        # The messages of earlier releases do not all say what to do.
        return doubts if self.result.verdict else list(map(_with_remedy, doubts))

    def lesser_warnings(self) -> list[Notice]:
        """The cautions, and then the notes."""
        given = self.result.warnings
        return [each for kind in ("caution", "note") for each in given if each.severity == kind]

    def title(self) -> str:
        return f"The effect on {self.outcome}"

    @abstractmethod
    def finding(self) -> tuple[str, str]:
        """The sentence that gives the answer, and those that qualify it."""

    @abstractmethod
    def advice(self) -> str:
        """What to do about the finding. A serious warning gives its own remedy."""

    @abstractmethod
    def inference(self) -> str:
        """Where the result's intervals came from; `none` if it has none."""

    @abstractmethod
    def units(self) -> str:
        """How many units were used, and in what roles."""

    def tiles(self) -> Iterator[Tile]:
        """The headline figures, unless `key_table` has them."""
        yield from ()

    def key_table(self) -> Table | None:
        return None

    @abstractmethod
    def sections(self, options: object) -> Iterator[Section]:
        """The charts and tables, of which the first chart goes beside the finding.

        Import charts here, so that nothing else loads Matplotlib.
        """

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """The header of result.csv, then its rows."""

    @abstractmethod
    def summary(self) -> Iterator[Table | str]:
        """What a terminal shows below the finding."""


def _with_remedy(notice: Notice) -> Notice:
    remedy = warnings.table()[notice.code].remedy.replace("`", "")
    return notice.model_copy(update={"message": f"{notice.message} {remedy}"})
