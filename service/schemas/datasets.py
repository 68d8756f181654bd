"""A stored dataset as the API describes it."""

from datetime import datetime

from pydantic import Field

from service.schemas.base import ResponseModel, Text
from service.schemas.uploads import ColumnProfile, ReadOptions

LISTED_COLUMNS = 100


class UploadOptions(ReadOptions):
    expires_in: int | None = Field(None, ge=1, le=10**9)
    """Seconds after which the whole dataset is deleted, once no job or schedule needs it."""


class AppendOptions(ReadOptions):
    key: list[Text] = Field([], max_length=20)
    """A column; repeat it for several. New rows replace all that agree with them in these."""


class Dataset(ResponseModel):
    name: str
    version: int
    """Counts from 1. A version never changes."""
    rows: int
    columns: list[str]
    notes: list[str]
    """What was guessed in reading the file."""
    profile: list[ColumnProfile]
    """In a list of datasets or versions, of the first 100 columns only."""
    created_at: datetime
    expires_at: datetime | None = None
    """Of the whole dataset, if its last upload gave `expires_in`."""


class DatasetList(ResponseModel):
    items: list[Dataset]
    """The latest version of each, by name."""


class VersionPage(ResponseModel):
    items: list[Dataset]
    """Newest first."""
    next_cursor: str | None
