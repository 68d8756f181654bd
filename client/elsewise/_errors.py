"""The service's problems as exceptions, and its warnings as Python's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class ElsewiseError(Exception):
    """`problem` is the service's RFC 9457 document, and is empty if the service sent none.

    `job_ids` lists the jobs that the service had accepted when the call failed.
    """

    def __init__(self, message: str, problem: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.problem = problem or {}
        self.job_ids: list[str] = []


class InvalidInput(ElsewiseError):
    """The request or its data was refused. `problem["errors"]` points to the fields."""


class Denied(ElsewiseError):
    """The key is missing, wrong, expired or read-only."""


class NotFound(ElsewiseError):
    """There is no such dataset, job or schedule."""


class Conflict(ElsewiseError):
    """The state of the dataset, job or schedule does not allow this."""


class Unavailable(ElsewiseError):
    """The service stayed out of reach or busy for all of `retry_seconds`."""


class JobFailed(ElsewiseError):
    """The job failed or was canceled."""


class InvalidSignature(ElsewiseError):
    """A webhook was not signed with the secret, or not recently."""


class ElsewiseWarning(UserWarning):
    """A result's warning. `code` is the service's."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def naming_jobs(job_ids: Sequence[str]) -> Iterator[None]:
    """Have an error from within name these jobs, so that their results can still be fetched."""
    try:
        yield
    except ElsewiseError as error:
        error.job_ids = [*job_ids]
        if unnamed := [job_id for job_id in job_ids if job_id not in str(error)]:
            error.args = (f"{error} Accepted before this: job {', '.join(unnamed)}.",)
        raise


BY_STATUS: dict[int, type[ElsewiseError]] = {
    401: Denied,
    403: Denied,
    404: NotFound,
    409: Conflict,
    412: Conflict,
    413: InvalidInput,
    422: InvalidInput,
    429: Unavailable,
    503: Unavailable,
}
