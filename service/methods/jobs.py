"""A job: what is asked, and how far it has come."""

from datetime import datetime
from typing import Any, Literal, Self
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from service.methods.auto import AutoOptions
from service.methods.union import DEFAULT_METHOD, EstimatorOptions
from service.schemas.base import LabelKey, Name, RequestModel, ResponseModel, Text
from service.schemas.descriptions import describe_fields
from service.schemas.problems import Problem
from service.schemas.results.common import Estimate, Headline
from service.schemas.study import Study
from service.schemas.webhooks import Webhook
from service.settings import get_settings

Status = Literal["queued", "running", "succeeded", "failed", "canceled"]
MAX_VERSION = 2**31 - 1
MAX_TIMEOUT_SECONDS = 7 * 24 * 3600


class DataReference(RequestModel):
    """Both fields are null for a job that was sent with inline rows."""

    dataset: Name | None = None
    version: int | None = Field(None, ge=1, le=MAX_VERSION)
    """By default the latest."""


class DataSource(DataReference):
    """An uploaded dataset, or the rows themselves."""

    rows: list[dict[str, Any]] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.dataset is None) == (self.rows is None):
            raise ValueError("give either dataset or rows")
        if self.rows is not None and self.version is not None:
            raise ValueError("version belongs with dataset, not with rows")
        return self


class AcceptedRequest(Study):
    """A request as it is kept: defaults filled in, the version pinned, inline rows left out."""

    data: DataReference
    estimator: EstimatorOptions = AutoOptions()
    timeout_seconds: float = Field(3600, gt=0, le=MAX_TIMEOUT_SECONDS)
    """The longest that one attempt may run. Time in the queue does not count."""
    labels: dict[LabelKey, Text] = Field({}, max_length=32)
    webhook: Webhook | None = None

    @field_validator("estimator", mode="before")
    @classmethod
    def _default_method(cls, value: object) -> object:
        return {"method": DEFAULT_METHOD, **value} if isinstance(value, dict) else value

    def on_version(self, version: int | None) -> Self:
        data = DataReference(dataset=self.data.dataset, version=version)
        return self.model_copy(update={"data": data})


def _with_optional_panel(schema: dict[str, Any], model: type[BaseModel]) -> None:
    """`from_job` completes the panel before a request is validated."""
    describe_fields(schema, model)
    schema["required"].remove("panel")


class JobRequest(AcceptedRequest):
    """What to estimate, on which data. It needs `data`, and `panel` unless it has `from_job`."""

    model_config = ConfigDict(json_schema_extra=_with_optional_panel)

    data: DataSource


class Progress(ResponseModel):
    stage: str
    done: int
    total: int


class JobLinks(ResponseModel):
    self: str
    result: str
    result_csv: str
    parameters: str
    report: str
    cancel: str

    @classmethod
    def of(cls, job_id: UUID) -> "JobLinks":
        job = f"{get_settings().root_path}/v1/jobs/{job_id}"
        return cls(
            self=job,
            result=f"{job}/result",
            result_csv=f"{job}/result.csv",
            parameters=f"{job}/parameters",
            report=f"{job}/report",
            cancel=f"{job}/cancel",
        )


class _Identified(ResponseModel):
    id: UUID


# The last base's fields come first, and scripts cut the id from the start of the answer.
class Job(Headline, _Identified):
    status: Status
    progress: Progress
    attempts: int
    """How many times a worker has started it."""
    request: AcceptedRequest
    summary: Estimate | None
    """The headline estimate, once the job has succeeded."""
    warnings: list[str] | None = None
    """The codes of the result's warnings. Null until then, and for jobs of the first release."""
    error: Problem | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    compute_seconds: float | None
    schedule: str | None
    """The schedule that made the job."""
    links: JobLinks

    @property
    def finished(self) -> bool:
        return self.finished_at is not None


class JobPage(ResponseModel):
    items: list[Job]
    next_cursor: str | None
    """Pass as `cursor` for the next page; null on the last."""
