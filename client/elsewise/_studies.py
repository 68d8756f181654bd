"""One call from data to a result: upload, submit, wait, and clean up."""

import inspect
import itertools
import os
import re
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from elsewise._calls import Answer, Steps, encoded, log
from elsewise._drivers import Driver, Resource, operation
from elsewise._errors import ElsewiseError, ElsewiseWarning, InvalidInput, JobFailed, naming_jobs
from elsewise._files import TABLE_FILE
from elsewise._frames import distinct_values, frame_of, library_of
from elsewise._progress import Watcher
from elsewise._requests import request_of
from elsewise._resources import Datasets, Jobs, Schedules, farewell, path_of
from elsewise._result import Result
from elsewise._types import Dataset, Job, Json

DATASET_NAME = r"[A-Za-z0-9_][A-Za-z0-9._-]{0,127}"
FIGURES = ("estimate", "lower", "upper", "level", "p_value")


class Studies(Resource[Driver]):
    def __init__(self, driver: Driver) -> None:
        self._driver: Driver = driver
        self.datasets: Datasets[Driver] = Datasets(driver)
        self.jobs: Jobs[Driver] = Jobs(driver)
        self.schedules: Schedules[Driver] = Schedules(driver)

    @operation
    def estimate(
        self,
        /,
        data: Any,
        *,
        unit: str | None = None,
        time: str | Sequence[str] | None = None,
        outcome: str | None = None,
        treated: Mapping[Any, Any] | None = None,
        method: str | None = None,
        read_options: Mapping[str, Any] | None = None,
        progress: bool | Watcher | None = None,
        **study: Any,
    ) -> Steps[Result]:
        """Estimate an effect from a frame, a path or a stored dataset's name.

        `study` takes every other field of a request by its own name, such as `covariates`,
        `level`, `checks` or an option of the method.
        """
        roles = {"unit": unit, "time": time, "outcome": outcome, "treated": treated}
        request = request_of(roles | {"method": method} | study)

        def run(batch: _Batch) -> Steps[Result]:
            job = yield from batch.submit(request)
            return (yield from Jobs.result.steps(self.jobs, job, progress))

        result = yield from self._on(data, read_options, run)
        for notice in result.warnings:
            _warn(notice.message, notice.code)
        return replace(result, _library=library_of(data))

    @operation
    def plan(
        self,
        /,
        data: Any,
        *,
        duration: int | Sequence[int],
        markets: int | Sequence[int] | None = None,
        **study: Any,
    ) -> Steps[Result]:
        """Choose the markets for an experiment. The other arguments are those of `estimate`."""
        return Studies.estimate.steps(
            self, data, method="plan", duration=duration, markets=markets, **study
        )

    @operation
    def estimate_many(
        self,
        /,
        data: Any,
        *,
        outcomes: Sequence[str] | None = None,
        segments: str | Mapping[str, Sequence[Any]] | None = None,
        read_options: Mapping[str, Any] | None = None,
        progress: bool | Watcher | None = None,
        **study: Any,
    ) -> Steps[Any]:
        """Run one study for each outcome and segment, and return a frame with a row for each.

        `segments` maps columns to their values. For a frame, a column's name means all its
        values. A study that is refused or fails has its cause in the column `error`.
        """
        if isinstance(segments, str):
            segments = {segments: distinct_values(data, segments)}
        columns, template = dict(segments or {}), request_of(study)
        panel = template["panel"]
        cases = [
            (outcome, dict(zip(columns, values, strict=True)))
            for outcome in outcomes or [panel.get("outcome")]
            for values in itertools.product(*columns.values())
        ]

        def run(batch: _Batch) -> Steps[list[Json]]:
            started: list[Job | InvalidInput] = []
            for outcome, segment in cases:
                where = {"where": {**panel.get("where", {}), **segment}} if segment else {}
                role = {} if outcome is None else {"outcome": outcome}
                request = template | {"panel": panel | role | where}
                try:
                    started.append((yield from batch.submit(request)))
                except InvalidInput as refusal:
                    started.append(refusal)
            rows = []
            for (outcome, segment), job in zip(cases, started, strict=True):
                figures: Json = yield from self._figures(job, progress)
                # A segment's column may be named like one of ours.
                taken = {"outcome", *figures}
                named = {f"{key}_" if key in taken else key: v for key, v in segment.items()}
                rows.append({"outcome": outcome, **named, **figures})
            return rows

        rows = yield from self._on(data, read_options, run)
        if failures := [row["error"] for row in rows if row["error"]]:
            _warn(
                f"{len(failures)} of {len(rows)} studies gave no result. The first: {failures[0]}"
            )
        if warned := sum(bool(row["warnings"]) for row in rows):
            _warn(f"{warned} of {len(rows)} results have warnings: see the column `warnings`.")
        return frame_of(rows, library_of(data))

    def _figures(self, job: Job | InvalidInput, progress: bool | Watcher | None) -> Steps[Json]:
        names = [*FIGURES, "relative_effect", "warnings", "error", "job", "verdict"]
        row: Json = dict.fromkeys(names)
        if not isinstance(job, Job):
            return row | {"error": str(job)}
        try:
            result = yield from Jobs.result.steps(self.jobs, job, progress)
        except JobFailed as failure:
            return row | {"error": str(failure), "job": job.id}
        return row | {
            **{name: getattr(result.summary, name, None) for name in FIGURES},
            "relative_effect": result.raw.get("relative_effect", {}).get("estimate"),
            "warnings": ", ".join(dict.fromkeys(each.code for each in result.warnings)),
            "job": job.id,
            "verdict": result.verdict,
        }

    def _on(
        self,
        data: Any,
        read_options: Mapping[str, Any] | None,
        run: Callable[["_Batch"], Steps[Answer]],
    ) -> Steps[Answer]:
        """Data that are not stored yet are uploaded for this call alone."""
        stored = _stored(data)
        if stored and read_options:
            raise ValueError("read_options are for a file, and this dataset is already stored.")
        batch = _Batch(self.jobs, stored or {"dataset": f"client-{uuid.uuid4().hex}"})
        try:
            if not stored:
                name, options = batch.data["dataset"], read_options or {}
                dataset = yield from Datasets._upload_temporary.steps(
                    self.datasets, name, data, **options
                )
                for note in dataset.notes:
                    log.info("%s", note)
            with naming_jobs(batch.ids):
                return (yield from run(batch))
        except BaseException as error:
            # A job outlives an outage, and its result can be fetched later. Ctrl-C means stop.
            if not isinstance(error, ElsewiseError):
                yield from batch.cancel()
            raise
        finally:
            if not stored:
                yield from farewell("DELETE", path_of("datasets", batch.data["dataset"]))


class _Batch:
    """The jobs of one call."""

    def __init__(self, jobs: Jobs[Any], data: Json) -> None:
        self._jobs, self.data = jobs, data
        self.ids: list[str] = []
        self._unanswered: tuple[Json, str] | None = None

    def submit(self, request: Json) -> Steps[Job]:
        self._unanswered = request | {"data": self.data}, str(uuid.uuid4())
        job = yield from Jobs.submit.steps(self._jobs, *self._unanswered)
        self._unanswered = None
        self.ids.append(job.id)
        # The call's later jobs read the same version, though another may arrive.
        self.data = job.request["data"]
        return job

    def cancel(self) -> Steps[None]:
        with suppress(ValueError):  # The request may be what could not be encoded.
            if self._unanswered:
                # The service may have made this job. Asking again gives its id.
                request, key = self._unanswered
                parts = {"body": encoded(request), "headers": {"Idempotency-Key": key}}
                if job := (yield from farewell("POST", "/v1/jobs", **parts)):
                    self.ids.append(job["id"])
        for job_id in reversed(self.ids):
            if not (yield from farewell("POST", path_of("jobs", job_id, "cancel"))):
                log.warning("Job %s could not be canceled, and may still be running.", job_id)


def _stored(data: Any) -> Json | None:
    """Text names a file if there is one, and else a stored dataset."""
    if isinstance(data, Dataset):
        return {"dataset": data.name, "version": data.version}
    is_name = isinstance(data, str) and re.fullmatch(DATASET_NAME, data)
    if not is_name or Path(data).is_file():
        return None
    if TABLE_FILE.search(data):
        _warn(
            f"There is no file {data!r} in the current folder, so this uses the stored dataset of "
            f"that name. If you mean that one, pass client.datasets.get({data!r})."
        )
    return {"dataset": data}


def _warn(message: str, code: str = "") -> None:
    """At the caller's own line, however many of our frames lie between."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(f"{Path(__file__).parent}{os.sep}"):
        level, frame = level + 1, frame.f_back
    warnings.warn(ElsewiseWarning(message, code), stacklevel=level)
