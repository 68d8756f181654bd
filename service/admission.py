"""Decides whether a request can run, so that what can be known now is a 422 and no failed job.

The API and the scheduler both admit jobs through here.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import UUID

from pydantic import ValidationError
from sqlalchemy import Engine

from service.methods.base import MethodOptions, Queue
from service.methods.inheritance import inherited, refuse_another_scale
from service.methods.jobs import AcceptedRequest, DataReference, DataSource, Job, JobRequest
from service.panels.shaping.roles import assign_roles
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, NotFound, StillToCome, pointer_to
from service.schemas.study import InferenceSpec
from service.settings import Settings
from service.store import datasets, inputs, jobs, queues
from service.store.submitting import NewJob
from service.tables.labels import ColumnNames
from service.tables.reading import table_from_rows

FROM_JOB = "/estimator/from_job"


def with_inherited_options(engine: Engine, tenant: str, document: Any) -> Any:
    """Complete a raw request's estimator from the job that its `from_job` names.

    This comes before validation, because the method decides which options are known.
    """
    if (earlier_id := _from_job(document)) is None:
        return document
    given = document["estimator"]
    request = _earlier_job(engine, tenant, earlier_id).request
    earlier: MethodOptions[Any] = request.estimator
    inherited = earlier.model_dump(mode="json", exclude={"from_job", *earlier.reuse_options})
    # An option that the earlier job left unused may be absent from its dump.
    unused = dict.fromkeys(type(earlier).model_fields.keys() - {"from_job", *earlier.reuse_options})
    for name, value in (unused | inherited).items():
        if given.get(name, value) != value:
            raise InvalidInput(
                f"Job {earlier_id} was fitted with {name} = {json.dumps(value)}, and from_job "
                f"does not fit again. Leave out {name}, or leave out from_job.",
                pointer_to("estimator", name),
            )
    if earlier.method == "plan" and isinstance(inference := document.get("inference", {}), dict):
        # A plan's promise is for a test at its own level.
        document = {**document, "inference": {"level": request.inference.level, **inference}}
    return {**document, "estimator": {**given, **inherited}}


def with_inherited_panel(
    engine: Engine, tenant: str, document: Any, saved: AcceptedRequest | None = None
) -> Any:
    """Complete a raw request's panel from the job that its `from_job` names.

    A schedule that is `saved` again for the same earlier job keeps its own roles and scale.
    """
    if (earlier_id := _from_job(document)) is None:
        return document
    if saved is None or saved.estimator.from_job != earlier_id:
        saved = _earlier_job(engine, tenant, earlier_id).request
    return inherited(document, saved, ColumnNames(_columns(engine, tenant, document.get("data"))))


def _from_job(document: Any) -> UUID | None:
    try:
        return UUID(document["estimator"]["from_job"])
    except (TypeError, KeyError, ValueError, AttributeError):
        return None  # There is no from_job, or validation will say what is wrong.


def _columns(engine: Engine, tenant: str, data: object) -> list[str]:
    try:
        source = DataSource.model_validate(data)
    except ValidationError:
        return []  # Validation of the whole request will say why.
    if source.dataset is None:
        return list({name for row in source.rows or [] for name in row})
    return list(
        pinned_version(engine, tenant, source.dataset, source.version).description["columns"]
    )


def _earlier_job(engine: Engine, tenant: str, job_id: UUID) -> Job:
    try:
        job = jobs.get_job(engine, tenant, job_id)
    except NotFound as missing:
        raise InvalidInput(missing.detail, FROM_JOB) from None
    if job.status != "succeeded":
        raise InvalidInput(
            f"Job {job_id} has no parameters: its status is {job.status}. "
            "Name a job that has succeeded.",
            FROM_JOB,
        )
    return job


def bytes_to_admit(version: datasets.Version, panel: PanelSpec) -> int:
    """Roughly the memory that checking a request takes: its columns, as loaded and as sorted."""
    rows: int = version.description["rows"]
    width = len(version.description["columns"])
    return rows * (4 * width if panel.layout == "wide" else 4 + len(panel.covariates)) * 24


def admit(
    engine: Engine,
    settings: Settings,
    tenant: str,
    request: JobRequest,
    reserve: Callable[[int], None] | None = None,
    is_for_later: bool = False,
) -> NewJob:
    """Check the request against its data exactly as the worker will.

    `reserve` is told how many bytes that will take, before any are loaded. A request that
    `is_for_later`, as a schedule's is, may analyse a planned experiment that has yet to start.
    """
    _check_webhook(request, settings)
    if earlier_id := request.estimator.from_job:
        refuse_another_scale(request, _earlier_job(engine, tenant, earlier_id).request)
    inference = _filled_inference(request)

    def about_to_read(version: datasets.Version, panel: PanelSpec) -> None:
        if reserve:
            reserve(bytes_to_admit(version, panel))

    version = inline_table = None
    if request.data.dataset is None:
        table = table_from_rows(request.data.rows or [], settings)
        read = partial(assign_roles, table, settings=settings)
        inline_table = table.to_bytes()
    else:
        version = pinned_version(engine, tenant, request.data.dataset, request.data.version)
        about_to_read(version, request.panel)
        read = partial(inputs.dataset_records, engine, version.id, settings=settings)
    records = request.estimator.read_records(request.panel, read)
    data = DataReference(dataset=request.data.dataset, version=version.version if version else None)
    accepted = AcceptedRequest(**{**dict(request), "data": data, "inference": inference})

    options: MethodOptions[Any] = accepted.estimator
    try:
        learned = inputs.learned_parameters(engine, tenant, options)
    except NotFound as missing:
        raise InvalidInput(missing.detail, FROM_JOB) from None
    job = inputs.job_data(engine, settings, tenant, accepted, read, about_to_read)
    try:
        prepared = options.prepare_job(records, accepted, learned, job)
    except StillToCome:
        if is_for_later and options.method == "plan":
            return NewJob(tenant=tenant, request=accepted)
        raise
    return NewJob(
        tenant=tenant,
        request=accepted,
        queue=_served_queue(engine, options, options.queue(prepared, accepted)),
        needs_version=version.id if version else None,
        needs_job=options.from_job,
        inline_table=inline_table,
    )


def pinned_version(engine: Engine, tenant: str, name: str, number: int | None) -> datasets.Version:
    version = datasets.find_version(engine, tenant, name, number)
    if version is None:
        pointer = "/data/dataset" if number is None else "/data/version"
        raise InvalidInput(datasets.missing_dataset(name, number), pointer)
    return version


def _filled_inference(request: JobRequest) -> InferenceSpec:
    offered = request.estimator.inference_methods
    method = request.inference.method or offered[0]
    if method not in offered:
        raise InvalidInput(
            f"The method {request.estimator.method} has no {method} inference. "
            f"Use one of: {', '.join(offered)}.",
            "/inference/method",
        )
    return request.inference.model_copy(update={"method": method})


def _check_webhook(request: JobRequest, settings: Settings) -> None:
    if request.webhook and not request.webhook.goes_to(settings.webhook_hosts):
        raise InvalidInput(
            f"The host of {request.webhook.url!r} is not in ELSEWISE_WEBHOOK_HOSTS. "
            "Ask the operator to add it, as `host` or `host:port`.",
            "/webhook/url",
        )


def _served_queue(engine: Engine, options: MethodOptions[Any], queue: Queue) -> Queue:
    # A short job would only wait behind training on a GPU.
    if queue == "short" or (queue == "long" and getattr(options, "device", None) != "auto"):
        return queue
    with engine.connect() as connection:
        if queues.gpu_is_served(connection):
            return "gpu"
    if queue == "gpu":
        raise InvalidInput(
            "No GPU worker is running. Start one with `elsewise worker --device gpu`, "
            "or use device cpu or auto.",
            "/estimator/device",
        )
    return queue
