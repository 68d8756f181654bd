"""How an upload is read, and what is known of its columns."""

from typing import Literal

from pydantic import Field

from service.schemas.base import Period, QueryModel, ResponseModel, Text

FileFormat = Literal[
    "csv", "tsv", "xlsx", "parquet", "arrow", "dta", "json", "jsonl",
    "xls", "ods", "sav", "por", "sas7bdat", "xpt", "rds", "rda",
]  # fmt: skip
DecimalMark = Literal[".", ","]


class ReadOptions(QueryModel):
    """Each overrides one guess about the file."""

    format: FileFormat | None = None
    """By default recognised from the content."""
    encoding: str | None = Field(None, pattern=r"^[A-Za-z0-9_ -]{1,40}$")
    """Of text formats, such as utf-8, utf-16 or cp1252."""
    delimiter: str | None = Field(None, pattern=r"^([\t !#-/:-@\[-`{-~]|tab|space|semicolon)$")
    """One character, or `tab`, `space` or `semicolon`."""
    decimal: DecimalMark | None = None
    """The decimal mark. The other of the two, a space or an apostrophe may group thousands."""
    header_row: int | None = Field(None, ge=0, le=1000)
    """The line, or row of the sheet, that holds the column names; the first is 1.
    0 says that there is no header: the columns are then `column_1`, `column_2` and so on."""
    sheet: Text | None = None
    """The name of a workbook's sheet or of a data frame in an .rda file, or its number from 1."""
    missing_values: list[Text] = Field([], max_length=20)
    """Further spellings of a missing cell, such as -999. Repeat the parameter for several."""


class ColumnProfile(ResponseModel):
    name: str
    kind: Literal["integer", "number", "boolean", "time", "text", "empty"]
    """What every filled cell can be read as. A job may still give the column any role."""
    missing: int
    """The number of gaps."""
    distinct: int
    """The number of distinct values; above 65,536 it may be an estimate."""
    minimum: Period | None = None
    maximum: Period | None = None
    examples: list[str]
    """Up to ten distinct values."""
