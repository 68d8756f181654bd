"""Path and query parameters that several routes share."""

from typing import Annotated
from uuid import UUID

from fastapi import Depends, Path
from pydantic import Field

from service import logs
from service.schemas.base import NAME_PATTERN, RequestModel
from service.store.jobs import missing_job

NameInPath = Annotated[str, Path(pattern=NAME_PATTERN)]


async def _job_id(id: Annotated[str, Path(json_schema_extra={"format": "uuid"})]) -> UUID:
    """Ids are opaque to clients, so a malformed one is simply not found."""
    try:
        job_id = UUID(id)
    except ValueError:
        raise missing_job(repr(id[:100])) from None
    logs.job_id.set(str(job_id))
    return job_id


JobId = Annotated[UUID, Depends(_job_id)]


class Paging(RequestModel):
    limit: int = Field(50, ge=1, le=1000)
    cursor: str | None = Field(None, pattern=r"^[0-9]{1,18}$")
    """The `next_cursor` of the page before."""

    @property
    def position(self) -> int | None:
        return None if self.cursor is None else int(self.cursor)
