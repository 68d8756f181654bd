"""One call to the API, with its retries. No input or output happens here.

Every operation is a generator of steps. A driver carries each step out, blocking or awaiting, and
sends back the answer or throws in the error. So the two clients share all their logic.
"""

import json
import logging
import random
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import httpx

from elsewise._errors import BY_STATUS, ElsewiseError, Unavailable
from elsewise._types import Json

# A proxy answers 502 or 504 while the service restarts.
RETRIED = (429, 502, 503, 504)
LONGEST_PAUSE = 5.0
LIST_PARAMETERS = ("key", "label", "missing_values")
# Tells a report from any other page.
REPORT_MARK = b'<p class="masthead"><b>'

log = logging.getLogger("elsewise")


@dataclass(frozen=True)
class Body:
    """A file that can be sent again from its start."""

    chunks: Callable[[], Iterator[bytes]]
    size: int


@dataclass(frozen=True)
class Call:
    method: str
    path: str
    query: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Body | bytes | None = None
    timeout: float = 600
    """Reading a large upload, or drawing a large report, takes minutes."""
    media_type: str | None = None
    """Of an answer that is a file."""

    def __post_init__(self) -> None:
        for name, value in self.query.items():
            # It would vanish from the URL, where no version or no filter means all.
            if isinstance(value, list | tuple) and not value and name not in LIST_PARAMETERS:
                raise ValueError(f"`{name}` is empty. Give one value, or leave it out.")


Answer = TypeVar("Answer")
# A step is a call, or a pause in seconds.
Steps = Generator[Call | float, Any, Answer]


def exchange(
    call: Call, retry_seconds: float, repeat: Callable[[], Steps[Call]] | None = None
) -> Steps[httpx.Response]:
    """The successful response. The call must be safe to repeat, or `repeat` give one that is."""
    deadline, pause = None, 0.1
    while True:
        try:
            response: httpx.Response = yield call
        except httpx.RequestError as lost:
            cause = str(lost).rstrip(".") or "no answer"
            error: ElsewiseError = Unavailable(f"Cannot reach {_service(lost.request)}: {cause}.")
            asked = ""
        else:
            if _is_own_success(call, response):
                return response
            error, asked = _refusal(response), response.headers.get("Retry-After", "")
            if response.status_code not in RETRIED:
                raise error
        if deadline is None:
            deadline = time.monotonic() + retry_seconds
            log.info("%s Trying again for up to %g s.", error, retry_seconds)
        if (left := deadline - time.monotonic()) <= 0:
            raise error
        # The jitter keeps clients that lost the service together from returning together.
        yield min(left, float(asked) if asked.isdecimal() else pause * random.uniform(0.5, 1))
        pause = min(2 * pause, LONGEST_PAUSE)
        if repeat:
            call = yield from repeat()


def document(response: httpx.Response, *required: str) -> Json:
    found = _json_object(response)
    if found is None or not found.keys() >= set(required):
        raise _stranger(response)
    return found


def encoded(value: object) -> bytes:
    return json.dumps(plain(value), allow_nan=False).encode()


def plain(value: Any) -> Any:
    """JSON's types in place of dates, sets, and the scalars and arrays of NumPy and its kin."""
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "items"):
        return {str(plain(key)): plain(each) for key, each in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if hasattr(value, "__iter__"):
        return [plain(each) for each in value]
    if hasattr(value, "item") and value.dtype.kind != "M":  # A datetime64's item may be a count.
        return value.item()
    return str(value)


def _is_own_success(call: Call, response: httpx.Response) -> bool:
    """A proxy's sign-in page has the status 200 too. `document` checks what should be JSON."""
    if call.method == "DELETE":
        return response.status_code == 204
    found = response.headers.get("Content-Type", "").partition(";")[0].strip().lower()
    is_marked = call.media_type != "text/html" or REPORT_MARK in response.content
    return response.is_success and call.media_type in (None, found) and is_marked


def _refusal(response: httpx.Response) -> ElsewiseError:
    problem = _json_object(response) or {}
    if not str(problem.get("type")).startswith("urn:elsewise:problem:"):
        return _stranger(response)
    return BY_STATUS.get(response.status_code, ElsewiseError)(str(problem.get("detail")), problem)


def _stranger(response: httpx.Response) -> ElsewiseError:
    moved = f" and points to {response.headers['location']}" if response.next_request else ""
    # A proxy in front of the service has its own refusals.
    kind = Unavailable if response.status_code in RETRIED else ElsewiseError
    return kind(
        f"{_service(response.request)} does not answer like Elsewise: it says "
        f"{response.status_code} {response.reason_phrase}{moved}."
    )


def _service(request: httpx.Request) -> str:
    return str(request.url.copy_with(userinfo=b"", query=None)).rpartition("/v1/")[0]


def _json_object(response: httpx.Response) -> Json | None:
    with suppress(ValueError):
        if isinstance(found := response.json(), dict):
            return found
    return None
