"""The Python client of Elsewise. These names are its whole public surface."""

from elsewise._charts import Chart
from elsewise._clients import AsyncClient, Client
from elsewise._errors import (
    Conflict,
    Denied,
    ElsewiseError,
    ElsewiseWarning,
    InvalidInput,
    InvalidSignature,
    JobFailed,
    NotFound,
    Unavailable,
)
from elsewise._local import local
from elsewise._result import Result
from elsewise._types import Dataset, Design, Estimate, Group, Job, Notice, Schedule
from elsewise._webhooks import verify_webhook

__all__ = [
    "AsyncClient",
    "Chart",
    "Client",
    "Conflict",
    "Dataset",
    "Denied",
    "Design",
    "ElsewiseError",
    "ElsewiseWarning",
    "Estimate",
    "Group",
    "InvalidInput",
    "InvalidSignature",
    "Job",
    "JobFailed",
    "NotFound",
    "Notice",
    "Result",
    "Schedule",
    "Unavailable",
    "local",
    "verify_webhook",
]
