"""The client's errors as the command's sentences and exit codes."""

from collections.abc import Iterator
from contextlib import contextmanager

import elsewise
from service.cli.failures import Exit, Failure
from service.cli.flag_names import explained

_CODES = {elsewise.Denied: Exit.DENIED, elsewise.InvalidInput: Exit.REFUSED}


def connect(url: str, key: str | None, retry_seconds: float) -> elsewise.Client:
    try:
        return elsewise.Client(url, key or "", retry_seconds=retry_seconds)
    except ValueError as fault:
        flag = "--url: " if "address" in str(fault) else ""
        raise Failure(Exit.USAGE, f"{flag}{fault}") from None


@contextmanager
def errors_explained(has_key: bool) -> Iterator[None]:
    try:
        yield
    except elsewise.ElsewiseError as error:
        raise _failure(error, has_key) from None


def _failure(error: elsewise.ElsewiseError, has_key: bool) -> Failure:
    if isinstance(error, elsewise.JobFailed):
        if not error.problem:
            return Failure(Exit.JOB_FAILED, "The job was canceled on the service.")
        return Failure(Exit.JOB_FAILED, "The job failed.", *explained(error.problem))
    if error.problem.get("status") == 401:
        return Failure(
            Exit.DENIED,
            f"The service {'refuses this' if has_key else 'needs an'} API key. Give one from "
            "`elsewise keys create` with --key or in ELSEWISE_API_KEY.",
        )
    if not error.problem or isinstance(error, elsewise.NotFound):
        advice = "Check --url, which ends before /v1, and that the service is running."
        return Failure(Exit.UNAVAILABLE, f"{error} {advice}")
    return Failure(_CODES.get(type(error), Exit.UNAVAILABLE), *explained(error.problem))
