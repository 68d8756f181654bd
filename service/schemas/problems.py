"""RFC 9457 problems, and the exceptions that become them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar

from service.schemas.base import ResponseModel


class FieldError(ResponseModel):
    pointer: str
    """A JSON pointer into the request, such as /panel/outcome."""
    detail: str


class Problem(ResponseModel):
    type: str
    """Stable: programs may branch on it."""
    title: str
    status: int
    detail: str
    """The cause, and how to mend it."""
    errors: list[FieldError] = []


class ProblemError(Exception):
    """A refusal or failure whose text is meant for the user."""

    slug: ClassVar[str] = "internal-error"
    title: ClassVar[str] = "Internal error"
    status: ClassVar[int] = 500
    headers: ClassVar[dict[str, str]] = {}

    def __init__(self, detail: str) -> None:
        super().__init__(detail)
        self.detail = detail
        self.errors: list[FieldError] = []

    def problem(self) -> Problem:
        return Problem(
            type=f"urn:elsewise:problem:{self.slug}",
            title=self.title,
            status=self.status,
            detail=self.detail,
            errors=self.errors,
        )


class InvalidInput(ProblemError):
    slug, title, status = "invalid-input", "The request or its data is invalid", 422

    def __init__(self, detail: str, pointer: str = "", errors: Sequence[FieldError] = ()) -> None:
        super().__init__(detail)
        self.errors = list(errors) or [FieldError(pointer=pointer, detail=detail)]

    @staticmethod
    @contextmanager
    def inside(pointer: str) -> Iterator[None]:
        """Re-aim errors raised here at a request that is nested in another."""
        try:
            yield
        except InvalidInput as invalid:
            for error in invalid.errors:
                error.pointer = pointer + error.pointer
            raise


class StillToCome(InvalidInput):
    """The request names a period after the data's last."""


class LimitExceeded(InvalidInput):
    """Too many rows, cells or levels. The detail names the setting and its value."""

    slug, title = "limit-exceeded", "A limit was exceeded"


class TooLarge(ProblemError):
    """Too many bytes. The detail names the setting and its value."""

    slug, title, status = "too-large", "The body is too large", 413


class StorageFull(TooLarge):
    slug, title = "storage-limit", "The tenant has stored too much"


class Stalled(ProblemError):
    slug, title, status = "request-timeout", "The body stopped arriving", 408
    headers: ClassVar[dict[str, str]] = {"Connection": "close"}


class Unauthorized(ProblemError):
    slug, title, status = "unauthorized", "A valid API key is needed", 401
    headers: ClassVar[dict[str, str]] = {"WWW-Authenticate": "Bearer"}


class Forbidden(ProblemError):
    slug, title, status = "forbidden", "The request comes from another site", 403


class ReadOnlyKey(Forbidden):
    title = "The key may only read"


class NotFound(ProblemError):
    slug, title, status = "not-found", "Not found", 404


class NotReady(ProblemError):
    slug, title, status = "no-result", "The job has not succeeded", 409


class Conflict(ProblemError):
    slug, title, status = "conflict", "The resource's state does not allow this", 409


class PreconditionFailed(ProblemError):
    slug, title, status = "precondition-failed", "If-Match or If-None-Match does not hold", 412


class TooManyJobs(ProblemError):
    slug, title, status = "too-many-jobs", "Too many unfinished jobs", 429
    headers: ClassVar[dict[str, str]] = {"Retry-After": "5"}


class Busy(TooManyJobs):
    slug, title = "busy", "Too many large requests at once"


class Unavailable(ProblemError):
    slug, title, status = "unavailable", "The service is unavailable for now", 503
    headers: ClassVar[dict[str, str]] = {"Retry-After": "1"}


class EstimationFailed(ProblemError):
    """Valid input on which the method broke down, which submission could not foresee."""

    slug, title, status = "estimation-failed", "The method found no estimate", 422


class TimedOut(ProblemError):
    slug, title, status = "timed-out", "The job ran past its timeout", 504


class OutOfMemory(ProblemError):
    slug, title, status = "out-of-memory", "The job passed the memory cap", 507


class WorkerLost(ProblemError):
    slug, title, status = "worker-lost", "The job's worker was lost in every attempt", 500


class NoWorker(ProblemError):
    slug, title, status = "no-worker", "No worker can run the job", 503


def missing_job(job_id: object) -> NotFound:
    return NotFound(f"There is no job {job_id}. See GET /v1/jobs.")


def pointer_to(*parts: str | int) -> str:
    """Build a JSON pointer, escaping users' text as RFC 6901 asks."""
    return "".join("/" + str(part).replace("~", "~0").replace("/", "~1") for part in parts)
