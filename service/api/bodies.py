"""Reads request bodies within the limits, refusing as soon as one is passed."""

import hashlib
import shutil
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any, BinaryIO

from fastapi import Depends, Request
from pydantic import BaseModel
from pydantic_core import from_json
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from service.api.auth import Tenant
from service.api.backend import BackendDep
from service.schemas.problems import InvalidInput, LimitExceeded, TooLarge
from service.settings import Settings


async def _limited_stream(
    request: Request, settings: Settings, limit_name: str, mend: str
) -> AsyncGenerator[bytes, None]:
    limit = getattr(settings, limit_name)
    refusal = TooLarge(f"The body is larger than {settings.limit(limit_name)}. {mend}")
    if int(request.headers.get("content-length", 0)) > limit:
        raise refusal
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > limit:
            raise refusal
        yield chunk


async def _json_bytes(request: Request, backend: BackendDep, _: Tenant) -> bytes:
    """Depends on the tenant so that no stranger's body is read."""
    mend = "Upload the rows as a dataset instead."
    stream = _limited_stream(request, backend.settings, "max_json_bytes", mend)
    return b"".join([chunk async for chunk in stream])


JsonBytes = Annotated[bytes, Depends(_json_bytes)]


def parse_json(body: bytes, settings: Settings) -> Any:
    too_deep = LimitExceeded(f"The JSON is nested deeper than {settings.limit('max_json_depth')}.")
    try:
        document = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        if "recursion limit" in str(error):
            raise too_deep from None
        raise InvalidInput(f"The body is not valid JSON in UTF-8: {error}.") from None
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(settings.max_json_depth):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise too_deep
    return document


def documented_json(model: type[BaseModel], example: dict[str, Any]) -> dict[str, Any]:
    """`openapi_extra` for a route that parses its own body; openapi.py adds the schema."""
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


@asynccontextmanager
async def uploaded_file(request: Request, settings: Settings) -> AsyncIterator[Path]:
    """The raw body, or a multipart body's one file, on disk."""
    mend = "Compress it with gzip, or save it as Parquet."
    stream = _limited_stream(request, settings, "max_upload_bytes", mend)
    content_type = request.headers.get("content-type", "").lower()
    with tempfile.TemporaryDirectory(prefix="elsewise-upload-") as folder:
        path = Path(folder) / "upload"
        with path.open("wb") as file:
            if content_type.startswith("multipart/form-data") and "boundary=" in content_type:
                await _save_part(request, stream, file)
            else:
                async for chunk in stream:
                    file.write(chunk)
        yield path


async def _save_part(request: Request, stream: AsyncGenerator[bytes, None], file: BinaryIO) -> None:
    mend = "Send one file, as with curl -F file=@panel.csv, and any options in the query."
    try:
        form = await MultiPartParser(request.headers, stream, max_files=1, max_fields=20).parse()
    except (MultiPartException, ValueError) as error:
        raise InvalidInput(f"The multipart body cannot be read: {error}. {mend}") from None
    try:
        parts = form.multi_items()
        if len(parts) != 1 or not isinstance(part := parts[0][1], UploadFile):
            names = ", ".join(repr(name) for name, _ in parts) or "none"
            raise InvalidInput(f"The multipart body's fields are: {names}. {mend}")
        await run_in_threadpool(shutil.copyfileobj, part.file, file)
    finally:
        await form.close()


def file_digest(path: Path, options: BaseModel) -> bytes:
    """The same bytes read in another way are another table."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(options.model_dump_json(exclude_defaults=True).encode())
    return digest.digest()
