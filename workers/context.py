"""What an estimator receives beside its options and data, and what it returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from service.methods.job_data import JobData
from service.schemas.results.common import BaseResult, LearnedParameters
from service.schemas.study import Study


class Monitor:
    """Hears of progress. This one ignores it; a worker's also stops a job that must end."""

    def checkpoint(self) -> None:
        """Raise if the job must stop. Cheap: call it at least every half second."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """Record progress, then act as `checkpoint`. Cheap: nothing is written in this thread.

        Count the steps of any loop that may take seconds, so that a job is seen to move.
        """


@dataclass(frozen=True)
class _PartMonitor(Monitor):
    whole: Monitor
    part: str

    def checkpoint(self) -> None:
        self.whole.checkpoint()

    def progress(self, stage: str, done: int, total: int) -> None:
        self.whole.progress(f"{self.part}: {stage}", done, total)


@dataclass(frozen=True)
class Run:
    study: Study
    """Its `inference.method` has been filled in."""
    learned: Any = None
    """The options' `parameters_type` with `from_job`, else None."""
    monitor: Monitor = field(default_factory=Monitor)
    job: JobData | None = None
    """Leads to the earlier jobs. None outside the service."""

    def without_inference(self) -> "Run":
        inference = self.study.inference.model_copy(update={"method": "none"})
        return replace(self, study=self.study.model_copy(update={"inference": inference}))

    def within(self, part: str) -> "Run":
        """For one part of the work, whose name then opens each stage: `backdate: placebos`."""
        return replace(self, monitor=_PartMonitor(self.monitor, part))


class JobOutput(NamedTuple):
    result: BaseResult
    parameters: LearnedParameters
