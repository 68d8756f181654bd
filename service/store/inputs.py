"""Loads what a job runs on. The API and the workers share this, so both see the same data."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any
from uuid import UUID
from weakref import WeakValueDictionary

from sqlalchemy import Engine

from service.methods.base import MethodOptions
from service.methods.job_data import DataGone, JobData
from service.methods.jobs import AcceptedRequest, Job
from service.panels.records import Records
from service.panels.shaping.roles import assign_roles
from service.schemas.panel import PanelSpec
from service.schemas.problems import NotFound
from service.schemas.results.common import LearnedParameters
from service.settings import Settings
from service.store.datasets import Version, find_version
from service.store.jobs import get_job, get_output
from service.store.segments import fetch_binary, open_segments, replaced_rows
from service.tables.columns import LONG
from service.tables.joining import LazyColumns, join_tables
from service.tables.table import Table

# Versions never change, so small panels are kept for the next job on the same data.
MAX_CACHED_CELLS = 200_000
_INLINE = "SELECT content FROM job_inputs WHERE job_id = %s"


class OpenTables:
    """One table for each version in use, whose columns are loaded once, when first asked for."""

    def __init__(self) -> None:
        self.kept_seconds = 0.0
        """How long the latest long table outlives its use. The API sets this."""
        self._in_use: WeakValueDictionary[UUID, Table] = WeakValueDictionary()
        self._kept: list[Table] = []
        self._expiry: threading.Timer | None = None
        self._lock = threading.Lock()

    def open(self, engine: Engine, version_id: UUID) -> Table:
        table = self._in_use.get(version_id)
        if table is None:
            segments = open_segments(engine, version_id)
            stored = join_tables([each.table for each in segments], replaced_rows(segments))
            table = replace(stored, cells=LazyColumns(stored.columns, stored.cells.__getitem__))
        return self.share(version_id, table)

    def share(self, version_id: UUID, table: Table) -> Table:
        with self._lock:
            table = self._in_use.setdefault(version_id, table)
            if self.kept_seconds and table.rows > LONG:
                if self._expiry:
                    self._expiry.cancel()
                self._kept[:] = [table]
                self._expiry = threading.Timer(self.kept_seconds, self._kept.clear)
                self._expiry.daemon = True
                self._expiry.start()
        return table


open_tables = OpenTables()


@lru_cache(maxsize=16)
def _cache_slot(version_id: UUID, spec: str, settings: Settings) -> list[Records]:
    return []


def dataset_records(
    engine: Engine, version_id: UUID, spec: PanelSpec, settings: Settings
) -> Records:
    slot = _cache_slot(version_id, spec.model_dump_json(), settings)
    if slot:
        return slot[0]
    records = assign_roles(open_tables.open(engine, version_id), spec, settings)
    if records.outcome.size * (1 + len(records.covariates)) <= MAX_CACHED_CELLS:
        slot[:] = [records]
    return records


def inline_records(engine: Engine, job_id: UUID, spec: PanelSpec, settings: Settings) -> Records:
    [(content,)] = fetch_binary(engine, _INLINE, job_id)
    return assign_roles(Table.from_bytes(content), spec, settings)


def job_data(
    engine: Engine,
    settings: Settings,
    tenant: str,
    request: AcceptedRequest,
    read: Callable[[PanelSpec], Records],
    about_to_read: Callable[[Version, PanelSpec], None] = lambda *_: None,
) -> JobData:
    """`read` reads this request's data. `about_to_read` hears of each earlier job's dataset."""

    def read_earlier(job: Job, spec: PanelSpec) -> Records:
        name, number = job.request.data.dataset, job.request.data.version
        if name is None:
            return inline_records(engine, job.id, spec, settings)
        version = find_version(engine, tenant, name, number)
        # A dataset that is deleted and uploaded again counts its versions from 1 again.
        if version is None or version.created_at > job.created_at:
            raise DataGone(f"its data, version {number} of the dataset {name!r}, has been deleted")
        about_to_read(version, spec)
        return dataset_records(engine, version.id, spec, settings)

    def before(later: AcceptedRequest) -> JobData | None:
        try:
            job = later.estimator.from_job and get_job(engine, tenant, later.estimator.from_job)
        except NotFound:
            return None
        if not job:
            return None
        return JobData(
            job.request.panel,
            job.request.estimator,
            partial(read_earlier, job),
            cache(partial(before, job.request)),
            partial(get_output, engine, tenant, job.id, "result"),
        )

    return JobData(request.panel, request.estimator, read, cache(partial(before, request)))


def learned_parameters(
    engine: Engine, tenant: str, options: MethodOptions[Any]
) -> LearnedParameters | None:
    """What the job that `from_job` names has learned."""
    if options.from_job is None:
        return None
    document = get_output(engine, tenant, options.from_job, "parameters")
    return options.parameters_type.model_validate_json(document)
