"""Sends results, reports and downloads: with an ETag, packed if the client allows, in parts."""

import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from blake3 import blake3
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from sqlalchemy import Engine

from service.store.documents import Document, parts_of
from service.store.tables import PART_BYTES

NOT_MODIFIED: dict[int | str, dict[str, Any]] = {
    304: {"description": "`If-None-Match` names the current `ETag`"}
}
_SENT_WHOLE_BYTES = 64 * 1024


def cache_headers(*identity: object) -> dict[str, str]:
    """The ETag is weak, because the packed and the plain bytes share it."""
    tag = blake3(" ".join(map(str, identity)).encode()).hexdigest(16)
    return {"ETag": f'W/"{tag}"', "Cache-Control": "private, no-cache", "Vary": "Accept-Encoding"}


def not_modified(request: Request, headers: dict[str, str]) -> Response | None:
    held = re.findall(r'"[^"]*"|\*', ",".join(request.headers.getlist("if-none-match")))
    current = {"*", headers["ETag"].removeprefix("W/")}
    return Response(None, 304, headers) if current & set(held) else None


def accepts_gzip(request: Request) -> bool:
    accepted = ",".join(request.headers.getlist("accept-encoding")).lower().replace(" ", "")
    return any(re.fullmatch(r"gzip(;q=(?=.*[1-9])[0-9.]+)?", each) for each in accepted.split(","))


def send_packed(
    request: Request, parts: Iterable[bytes], size: int, media_type: str, headers: dict[str, str]
) -> Response:
    """`parts` are one gzip stream of `size` bytes. Only the first may be read at once."""
    if accepts_gzip(request):
        headers = headers | {"Content-Encoding": "gzip", "Content-Length": str(size)}
    else:
        parts = _unpacked(parts)
    if size <= _SENT_WHOLE_BYTES:
        return Response(b"".join(parts), headers=headers, media_type=media_type)
    return StreamingResponse(parts, headers=headers, media_type=media_type)


def send_document(
    request: Request,
    engine: Engine,
    document: Document,
    media_type: str,
    headers: dict[str, str] | None = None,
) -> Response:
    headers = cache_headers(document.job_id, document.name, document.tag) | (headers or {})
    return not_modified(request, headers) or send_packed(
        request, parts_of(engine, document), document.size, media_type, headers
    )


def _unpacked(parts: Iterable[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj(wbits=31)
    for part in parts:
        while plain := stream.decompress(part, PART_BYTES):
            yield plain
            part = stream.unconsumed_tail
