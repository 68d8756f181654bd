"""Datasets, jobs and schedules: an operation for each route."""

import builtins
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from elsewise._calls import Body, Call, Steps, document, encoded, exchange
from elsewise._drivers import Blocking, Driver, Resource, operation
from elsewise._errors import Conflict, ElsewiseError, InvalidInput, JobFailed, NotFound, naming_jobs
from elsewise._files import overwrite
from elsewise._frames import body_of
from elsewise._progress import Watcher, watcher
from elsewise._result import Result
from elsewise._types import Dataset, Job, Json, Schedule, job_from, view

PAGE_SIZE = 100
# Each answer to a waiting client brings the job's progress.
WAIT = {"Prefer": "wait=1"}
# For calls that clean up, which must not hold a program that is stopping.
QUICK_SECONDS = 10
# After this, the service deletes one call's dataset by itself, unless a job still needs it.
TEMPORARY_SECONDS = 6 * 3600
# By the last word of the path.
MEDIA_TYPES = {
    "csv": "text/csv",
    "parquet": "application/octet-stream",
    "png": "image/png",
    "report": "text/html",
    "svg": "image/svg+xml",
}


def _naming(job: Job | str) -> AbstractContextManager[None]:
    """An id that the caller gave as text is one that it has already."""
    return naming_jobs([job.id] if isinstance(job, Job) else [])


def path_of(collection: str, name: "str | Job", *rest: str) -> str:
    part = name.id if isinstance(name, Job) else name
    # A proxy may decode a slash, and so reach another resource.
    if not isinstance(part, str) or not part.strip(".") or "/" in part:
        raise ValueError(f"{part!r} is not the name of one of the {collection}.")
    return "/".join(["/v1", collection, quote(part, safe=""), *rest])


def once() -> dict[str, str]:
    """With this header, a call takes effect once, however often it is sent."""
    return {"Idempotency-Key": str(uuid.uuid4())}


def farewell(method: str, path: str, **parts: Any) -> Steps[Json | None]:
    """One quick try at cleaning up, whose failure must not hide the reason for it."""
    with suppress(ElsewiseError):
        call = Call(method, path, timeout=QUICK_SECONDS, **parts)
        return document((yield from exchange(call, 0)))
    return None


class _Collection(Resource[Driver]):
    def _items(self, path: str, query: Json, limit: int | None) -> Steps[builtins.list[Json]]:
        """Follow the pages until there are `limit` items, or no more."""
        items: builtins.list[Json] = []
        while limit is None or len(items) < limit:
            page = document((yield from self._send(Call("GET", path, query))), "items")
            items += page["items"]
            if not page.get("next_cursor"):
                break
            query = query | {"cursor": page["next_cursor"]}
        return items[:limit]

    def _job(self, call: Call) -> Steps[Job]:
        return job_from(document((yield from self._send(call)), "id", "status"))

    def _file(self, path: str, **query: Any) -> Steps[bytes]:
        media_type = MEDIA_TYPES[path.replace(".", "/").rpartition("/")[2]]
        return (yield from self._send(Call("GET", path, query, media_type=media_type))).content

    def _delete(self, path: str, timeout: float = Call.timeout, **query: Any) -> Steps[None]:
        """After a lost answer, the name may belong to something new, which must stay."""
        look = Call("GET", path, query, timeout=timeout)
        call = replace(look, method="DELETE")
        doomed = document((yield from self._send(look)), "created_at")

        def repeat() -> Steps[Call]:
            response = yield from self._send(look)
            found = document(response, "created_at")
            # A service from before 0.2.0 has no ETags, and a proxy may drop or weaken them.
            if any(found.get(time) != doomed.get(time) for time in ("created_at", "updated_at")):
                raise Conflict(
                    f"{path} changed meanwhile, so it stays. Delete it again if need be."
                )
            etag = response.headers.get("ETag", "*").removeprefix("W/")
            return replace(call, headers={"If-Match": etag})

        with suppress(NotFound):  # It was there, and is gone.
            yield from exchange(call, self._driver.connection.retry_seconds, repeat)


class Datasets(_Collection[Driver]):
    @operation
    def upload(self, /, name: str, data: Any, **read_options: Any) -> Steps[Dataset]:
        """Store a frame, a path or a file's bytes as the next version of `name`.

        With `expires_in=SECONDS`, the service deletes the whole dataset after that time.
        """
        body, options = body_of(data)
        call = Call("PUT", path_of("datasets", name), options | read_options, once(), body)
        return (yield from self._dataset(call))

    @operation
    def _upload_new(self, /, name: str, body: Body, **read_options: Any) -> Steps[Dataset]:
        """Raises Conflict if the name is in use, except on a service from before 0.2.0."""
        headers = once() | {"If-None-Match": "*"}
        return self._dataset(Call("PUT", path_of("datasets", name), read_options, headers, body))

    @operation
    def _upload_temporary(self, /, name: str, data: Any, **read_options: Any) -> Steps[Dataset]:
        """For a caller that means to delete the dataset, and may not live to."""
        body, options = body_of(data)
        upload = partial(Datasets.upload.steps, self, name, body, **options | read_options)
        try:
            return (yield from upload(expires_in=TEMPORARY_SECONDS))
        except InvalidInput as refusal:
            if "/query/expires_in" not in str(refusal.problem.get("errors")):
                raise
        return (yield from upload())  # A service from before 0.2.0 refuses the parameter.

    @operation
    def append(
        self, /, name: str, data: Any, *, key: str | Sequence[str] = (), **read_options: Any
    ) -> Steps[Dataset]:
        """Add rows as a new version. They replace the rows that have the same `key` columns."""
        body, options = body_of(data)
        query = options | read_options | {"key": key if isinstance(key, str) else [*key]}
        call = Call("POST", path_of("datasets", name, "rows"), query, once(), body)
        return (yield from self._dataset(call))

    @operation
    def get(self, name: str, version: int | None = None) -> Steps[Dataset]:
        return self._dataset(Call("GET", path_of("datasets", name), {"version": version}))

    @operation
    def list(self) -> Steps[builtins.list[Dataset]]:
        """The latest version of each."""
        return [view(Dataset, each) for each in (yield from self._items("/v1/datasets", {}, None))]

    @operation
    def versions(self, name: str) -> Steps[builtins.list[Dataset]]:
        items = yield from self._items(path_of("datasets", name, "versions"), {}, None)
        return [view(Dataset, each) for each in items]

    @operation
    def download(
        self, name: str, path: str | os.PathLike[str], version: int | None = None
    ) -> Steps[Path]:
        """Write the table as it was read: Parquet if `path` ends in .parquet, and else CSV."""
        file = "data.parquet" if Path(path).suffix == ".parquet" else "data.csv"
        content = yield from self._file(path_of("datasets", name, file), version=version)
        return overwrite(path, content)

    @operation
    def delete(self, name: str, version: int | None = None) -> Steps[None]:
        """Delete one version, or else all."""
        return self._delete(path_of("datasets", name), QUICK_SECONDS, version=version)

    def _dataset(self, call: Call) -> Steps[Dataset]:
        return view(Dataset, document((yield from self._send(call)), "name", "version"))


class Jobs(_Collection[Driver]):
    @operation
    def submit(self, request: Mapping[str, Any], idempotency_key: str | None = None) -> Steps[Job]:
        """Queue a request, written as for POST /v1/jobs."""
        headers = {"Idempotency-Key": idempotency_key} if idempotency_key else once()
        return self._job(Call("POST", "/v1/jobs", headers=headers, body=encoded(request)))

    @operation
    def get(self, job: Job | str) -> Steps[Job]:
        return self._job(Call("GET", path_of("jobs", job)))

    @operation
    def wait(self, job: Job | str, progress: bool | Watcher | None = None) -> Steps[Job]:
        """The job once it has ended, in whatever way. `progress` may be a function of the job."""
        with watcher(progress) as show, _naming(job):
            while not (isinstance(job, Job) and job.finished_at):
                job = yield from self._job(
                    Call("GET", path_of("jobs", job), headers=WAIT, timeout=30)
                )
                if not job.finished_at:
                    show(job)
        return job

    @operation
    def result(self, job: Job | str, progress: bool | Watcher | None = None) -> Steps[Result]:
        """Wait for the job. Raises JobFailed unless it succeeds."""
        job = yield from Jobs.wait.steps(self, job, progress)
        with _naming(job):
            if job.status != "succeeded":
                cause = f": {job.error['detail']}" if job.error else "."
                raise JobFailed(f"Job {job.id} ended as {job.status}{cause}", job.error)
            response = yield from self._send(Call("GET", path_of("jobs", job, "result")))
            return Result(job, document(response, "kind"), self._fetch)

    @operation
    def parameters(self, job: Job | str) -> Steps[Json]:
        """What the job has learned."""
        response = yield from self._send(Call("GET", path_of("jobs", job, "parameters")))
        return document(response, "method")

    @operation
    def report(self, job: Job | str) -> Steps[bytes]:
        """The report as HTML."""
        return self._file(path_of("jobs", job, "report"))

    @operation
    def csv(self, job: Job | str) -> Steps[bytes]:
        """The result as a file for a spreadsheet."""
        return self._file(path_of("jobs", job, "result.csv"))

    @operation
    def list(
        self,
        *,
        status: str | None = None,
        method: str | None = None,
        dataset: str | None = None,
        labels: Mapping[str, str] | None = None,
        limit: int | None = PAGE_SIZE,
    ) -> Steps[builtins.list[Job]]:
        """Newest first. With `limit=None`, all of them."""
        query = {"status": status, "method": method, "dataset": dataset, "limit": PAGE_SIZE}
        pairs = [f"{key}={value}" for key, value in (labels or {}).items()]
        items = yield from self._items("/v1/jobs", query | {"label": pairs}, limit)
        return [job_from(each) for each in items]

    @operation
    def cancel(self, job: Job | str) -> Steps[Job]:
        return self._job(Call("POST", path_of("jobs", job, "cancel"), timeout=QUICK_SECONDS))

    @operation
    def delete(self, job: Job | str) -> Steps[None]:
        return self._delete(path_of("jobs", job))

    # For a throwaway service that has stopped.
    _draw_locally: Callable[[Result, str], bytes] | None = None

    def _fetch(self, result: Result, path: str) -> bytes:
        """On a connection of its own, since a result outlives its client."""
        if self._draw_locally:
            return self._draw_locally(result, path)
        driver = Blocking(self._driver.connection)
        with closing(driver.http), _naming(result.job):
            return driver.run(self._file(path_of("jobs", result.job, path)))


class Schedules(_Collection[Driver]):
    @operation
    def save(self, /, name: str, job: Mapping[str, Any], **settings: Any) -> Steps[Schedule]:
        """Make or replace a schedule. `settings` are `cron`, `on_new_data`, `paused` and so on."""
        body = encoded({"job": job, **settings})
        return self._schedule(Call("PUT", path_of("schedules", name), body=body))

    @operation
    def get(self, name: str) -> Steps[Schedule]:
        return self._schedule(Call("GET", path_of("schedules", name)))

    @operation
    def list(self) -> Steps[builtins.list[Schedule]]:
        items = yield from self._items("/v1/schedules", {}, None)
        return [view(Schedule, each) for each in items]

    @operation
    def run(self, name: str) -> Steps[Job]:
        """Start a run now."""
        return self._job(Call("POST", path_of("schedules", name, "runs"), headers=once()))

    @operation
    def runs(self, name: str, limit: int | None = PAGE_SIZE) -> Steps[builtins.list[Job]]:
        """Newest first. With `limit=None`, all of them."""
        items = yield from self._items(
            path_of("schedules", name, "runs"), {"limit": PAGE_SIZE}, limit
        )
        return [job_from(each) for each in items]

    @operation
    def delete(self, name: str) -> Steps[None]:
        return self._delete(path_of("schedules", name))

    def _schedule(self, call: Call) -> Steps[Schedule]:
        return view(Schedule, document((yield from self._send(call)), "name"))
