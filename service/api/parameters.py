"""Path and query parameters that several routes share."""

import re
from typing import Annotated, Any
from uuid import UUID

from fastapi import Depends, Header, Path, Query, Request
from pydantic import Field

from service import logs
from service.methods.jobs import MAX_VERSION
from service.schemas.base import NAME_PATTERN, QueryModel
from service.schemas.preconditions import Precondition
from service.schemas.problems import InvalidInput, missing_job, pointer_to

NameInPath = Annotated[str, Path(pattern=NAME_PATTERN)]
VersionNumber = Annotated[int | None, Query(ge=1, le=MAX_VERSION)]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern=r"^[ -~]{1,255}$",
        description="Makes a retry safe: the same key and request give the same job or version.",
    ),
]


async def _precondition(
    request: Request,
    _if_match: Annotated[
        str | None, Header(alias="If-Match", description="Act only on this `ETag`.")
    ] = None,
    _if_none_match: Annotated[
        str | None, Header(alias="If-None-Match", description="`*`: act only if it is absent.")
    ] = None,
) -> Precondition:
    def tags(header: str) -> frozenset[str]:
        listed = ",".join(request.headers.getlist(header))
        return frozenset(re.findall(r'(?:W/)?"[^"]*"|\*', listed))

    return Precondition(None if _if_match is None else tags("if-match"), tags("if-none-match"))


PreconditionDep = Annotated[Precondition, Depends(_precondition)]


def only_query(*known: str) -> Any:
    """For every DELETE: a parameter that was meant to narrow it must never be passed over."""

    async def check(request: Request) -> None:
        # Some clients send `{}` or `null` with every request.
        if known and int(request.headers.get("content-length", 0)) > len("null"):
            raise InvalidInput(
                f"A DELETE takes no body, so nothing was deleted. Give {' or '.join(known)} in "
                "the query, or leave the body out."
            )
        given = request.query_params
        for name in given:
            if name not in known or len(given.getlist(name)) > 1 or not given[name]:
                mend = f"Give at most one {' or '.join(known)}" if known else "Leave it out"
                raise InvalidInput(
                    f"The query parameter {name[:100]!r} is unknown, empty or repeated, so "
                    f"nothing was deleted. {mend}.",
                    pointer_to("query", name[:100]),
                )

    return Depends(check)


async def _job_id(id: Annotated[str, Path(json_schema_extra={"format": "uuid"})]) -> UUID:
    """Ids are opaque to clients, so a malformed one is simply not found."""
    try:
        job_id = UUID(id)
    except ValueError:
        raise missing_job(repr(id[:100])) from None
    logs.job_id.set(str(job_id))
    return job_id


JobId = Annotated[UUID, Depends(_job_id)]


class Paging(QueryModel):
    limit: int = Field(50, ge=1, le=1000)
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$")
    """The `next_cursor` of the page before."""

    @property
    def position(self) -> int | None:
        return None if self.cursor is None else int(self.cursor)
