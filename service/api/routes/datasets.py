"""Uploading, extending, describing and deleting datasets."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from service.api.auth import Tenant
from service.api.backend import Backend, BackendDep
from service.api.budget import Reserve
from service.api.parameters import (
    IdempotencyKey,
    NameInPath,
    Paging,
    PreconditionDep,
    VersionNumber,
    only_query,
)
from service.api.problems import documented
from service.api.sending import NOT_MODIFIED, not_modified
from service.api.uploads import uploaded_file
from service.ingestion import Ingestion, bytes_to_read
from service.schemas.datasets import AppendOptions, Dataset, DatasetList, UploadOptions, VersionPage
from service.schemas.problems import Busy, Conflict, NotFound, PreconditionFailed, Stalled, TooLarge
from service.schemas.uploads import ReadOptions
from service.store import datasets

router = APIRouter(prefix="/datasets", tags=["datasets"])

_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
_BODIES = {"application/octet-stream": {"schema": _FILE}, "multipart/form-data": {"schema": _FORM}}
_TAKES_FILE = {"requestBody": {"required": True, "content": _BODIES}}


def _listed(version: datasets.Version) -> Dataset:
    return Dataset.model_validate(version._asdict() | version.description)


def _described(backend: Backend, version: datasets.Version, response: Response) -> Dataset:
    response.headers["ETag"] = version.etag
    description = datasets.whole_description(backend.engine, version)
    return _listed(version._replace(description=description))


@router.put(
    "/{name}",
    status_code=201,
    response_description="A new version",
    responses={200: {"model": Dataset, "description": "The bytes equal the latest's, or a retry"}}
    | documented(PreconditionFailed, Stalled, TooLarge, Busy),
    openapi_extra=_TAKES_FILE,
)
async def upload_dataset(
    tenant: Tenant,
    name: NameInPath,
    options: Annotated[UploadOptions, Query()],
    request: Request,
    response: Response,
    backend: BackendDep,
    precondition: PreconditionDep,
    idempotency_key: IdempotencyKey = None,
) -> Dataset:
    """Store a file as the dataset's next version. Its format is recognised from its content."""

    def upload(reserve: Reserve) -> Dataset:
        reading = ReadOptions(**options.model_dump(exclude={"expires_in"}))
        version, is_new = ingestion.upload(reading, idempotency_key, reserve, options.expires_in)
        response.status_code = 201 if is_new else 200
        return _described(backend, version, response)

    async with uploaded_file(request, backend.settings) as path:
        ingestion = Ingestion(backend.engine, backend.settings, tenant, name, path, precondition)
        return await backend.memory.run(tenant, upload, bytes_to_read(path))


@router.post(
    "/{name}/rows",
    status_code=201,
    response_description="A new version",
    responses={200: {"model": Dataset, "description": "The version that this key made before"}}
    | documented(NotFound, PreconditionFailed, Stalled, TooLarge, Busy),
    openapi_extra=_TAKES_FILE,
)
async def append_rows(
    tenant: Tenant,
    name: NameInPath,
    options: Annotated[AppendOptions, Query()],
    request: Request,
    response: Response,
    backend: BackendDep,
    precondition: PreconditionDep,
    idempotency_key: IdempotencyKey = None,
) -> Dataset:
    """Make the next version from the latest and a file with the same columns."""

    def append(reserve: Reserve) -> Dataset:
        version, is_new = ingestion.append(options, idempotency_key, reserve)
        response.status_code = 201 if is_new else 200
        return _described(backend, version, response)

    async with uploaded_file(request, backend.settings) as path:
        ingestion = Ingestion(backend.engine, backend.settings, tenant, name, path, precondition)
        return await backend.memory.run(tenant, append, bytes_to_read(path))


@router.get("")
def list_datasets(tenant: Tenant, backend: BackendDep) -> DatasetList:
    versions = datasets.list_latest_versions(backend.engine, tenant)
    return DatasetList(items=[_listed(version) for version in versions])


@router.get("/{name}", response_model=Dataset, responses=documented(NotFound) | NOT_MODIFIED)
def get_dataset(
    tenant: Tenant,
    name: NameInPath,
    request: Request,
    response: Response,
    backend: BackendDep,
    version: VersionNumber = None,
) -> Dataset | Response:
    """Describe a version, by default the latest, with a profile of each column."""
    found = datasets.get_version(backend.engine, tenant, name, version)
    response.headers["Cache-Control"] = "private, no-cache"
    return not_modified(request, {"ETag": found.etag}) or _described(backend, found, response)


@router.get("/{name}/versions", responses=documented(NotFound))
def list_dataset_versions(
    tenant: Tenant, name: NameInPath, paging: Annotated[Paging, Query()], backend: BackendDep
) -> VersionPage:
    """Newest first."""
    versions, cursor = datasets.list_versions(
        backend.engine, tenant, name, paging.limit, paging.position
    )
    return VersionPage(items=[_listed(version) for version in versions], next_cursor=cursor)


@router.delete(
    "/{name}",
    status_code=204,
    responses=documented(NotFound, Conflict, PreconditionFailed),
    dependencies=[only_query("version")],
)
def delete_dataset(
    tenant: Tenant,
    name: NameInPath,
    backend: BackendDep,
    precondition: PreconditionDep,
    version: VersionNumber = None,
) -> None:
    """Delete one version, or else all. Finished jobs keep their results."""
    datasets.delete_dataset(backend.engine, tenant, name, version, precondition)
