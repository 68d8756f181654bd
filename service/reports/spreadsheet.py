"""A result as CSV that a spreadsheet opens without running any of it."""

import csv
import io

from service.reports.registry import presenter_class
from service.schemas.results.union import Result
from service.tables.formulas import inert_text


def result_csv(result: Result) -> bytes:
    rows = presenter_class(result)(result).rows()
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    # Excel needs the byte order mark to see UTF-8. It trips some other readers, so ASCII has none.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _cell(value: str | float | None) -> str | float | None:
    if isinstance(value, bool):
        return "true" if value else "false"
    return inert_text(value) if isinstance(value, str) else value
