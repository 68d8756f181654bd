"""A job's data and answer, and the way back through `from_job` to those of earlier jobs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from service.panels.records import Records
from service.schemas.panel import PanelSpec


class DataGone(Exception):
    """A finished job's data has been deleted. The text says which."""


@dataclass(frozen=True)
class JobData:
    """Nothing is loaded until it is asked for."""

    panel: PanelSpec
    options: Any
    read: Callable[[PanelSpec], Records]
    """The job's table under any roles. Raises DataGone."""
    earlier: Callable[[], "JobData | None"] = lambda: None
    """The job that its `from_job` names, unless that has been deleted."""
    result: Callable[[], bytes] = bytes
    """A finished job's result, as JSON."""

    def ancestors(self) -> Iterator["JobData"]:
        """The latest first."""
        job: JobData | None = self
        while job and (job := job.earlier()):
            yield job
