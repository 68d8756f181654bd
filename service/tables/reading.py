"""From a file or inline rows to a table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from service.schemas.problems import InvalidInput
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.formats.assembly import assemble
from service.tables.formats.dispatch import read_file
from service.tables.formats.isolation import read_isolated
from service.tables.formats.json_rows import sheet_from_rows
from service.tables.table import Table


def read_table(
    path: Path,
    options: ReadOptions,
    settings: Settings,
    reserve: Callable[[int], None] = lambda _: None,
) -> Table:
    """Read a file of any supported format. Blocks, so call it in a thread.

    `reserve` is told of the bytes that a reading process takes, and may raise to stop it.
    """
    return read_file(path, options, settings, partial(read_isolated, reserve=reserve))


def table_from_rows(rows: list[dict[str, Any]], settings: Settings) -> Table:
    try:
        return assemble(sheet_from_rows(rows, settings), ReadOptions(), settings)
    except InvalidInput as refusal:
        raise type(refusal)(refusal.detail, "/data/rows") from None
