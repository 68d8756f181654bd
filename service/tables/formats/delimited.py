"""CSV and its relatives: works out from a file's start how to parse it."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.columns import are_measurements, seldom_repeats
from service.tables.formats.assembly import Sheet, no_rows
from service.tables.formats.delimited_rows import DelimitedRows, broken_quote
from service.tables.formats.encodings import PlainText
from service.tables.formats.limits import check_shape
from service.tables.numbers import plain_numbers
from service.tables.structure.head import SAMPLED_ROWS, find_header

_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_SAMPLED_CHARACTERS = 1 << 18
_LONGEST_LINE = 1 << 22
_LARGE_FILE = 1 << 21
_DECLARATION = re.compile("sep=.?")


def read_delimited(
    text: PlainText, scratch: Path, options: ReadOptions, settings: Settings
) -> Sheet:
    with text.path.open(encoding="utf-8", newline="") as file:
        sample = file.read(_SAMPLED_CHARACTERS) + file.readline(_LONGEST_LINE)
    delimiter = _delimiter(sample, options)
    notes = [f"Read as text with {_NAMES.get(delimiter, delimiter)}-separated columns."]
    rows, line_ends = _first_rows(sample, delimiter)
    header_row, names, doubts = find_header(rows, options.header_row, notes)
    if not names:
        raise no_rows()
    lines_above = [0, *line_ends][header_row]
    lines = text.line_ends - lines_above
    if _has_row_names(sample, [names, *rows[header_row:]], lines_above, delimiter):
        names = ["", *names]
        notes.append("Read the first cell of each row as R's row name, which has no heading.")
    # Refuse before parsing. But a quoted cell may span lines: then stop one row past the limit.
    check_shape(min(lines, settings.max_rows) if text.has_quotes else lines, len(names), settings)
    most_rows = min(max(lines, 0), settings.max_rows) + 1
    source = DelimitedRows(text.path, delimiter, len(names), lines_above, most_rows)

    cells = None
    # Polars would keep the quotes of `a, "b"`, and see an empty field between two spaces.
    if delimiter != " " and f'{delimiter} "' not in sample:
        if text.path.stat().st_size > _LARGE_FILE:
            body = [row for row in rows[header_row:] if len(row) == len(names)]
            if numeric := _numeric_places(body, options):
                cells = source.read(numeric)
        cells = cells or source.read()
    if cells is None:
        cells = source.read_leniently(scratch / "rewritten", header_row)
    return Sheet(names, cells, notes, header_row, delimiter, doubts)


def _has_row_names(sample: str, rows: list[list[str]], lines_above: int, delimiter: str) -> bool:
    """Whether R's write.table wrote it: each row starts with a quoted number, and is a cell longer
    than the header."""
    names, body = rows[0], [row for row in rows[1:] if row]
    if not body or not all(len(row) == len(names) + 1 and row[0].isdecimal() for row in body):
        return False
    is_quoted = sample.split("\n", lines_above)[-1].startswith(f'"{body[0][0]}"{delimiter}')
    is_distinct = len({row[0] for row in body}) == len(body)
    # Nor is the further cell a trailing delimiter, or the cents of a decimal comma.
    return is_quoted and is_distinct and delimiter != "," and all(row[-1] for row in body)


def _numeric_places(rows: list[list[str]], options: ReadOptions) -> list[int]:
    """The columns that start with measurements. Parsing them as numbers at once is quicker."""
    places = []
    for place, cells in enumerate(zip(*rows, strict=True)):
        texts = pl.Series(cells, dtype=pl.String)
        numbers = plain_numbers(texts)
        if (
            numbers is not None
            and options.decimal != ","
            and (np.floor(numbers) < numbers).any()
            and seldom_repeats(texts)
            and are_measurements(texts)
        ):
            places.append(place)
    return places


def _delimiter(sample: str, options: ReadOptions) -> str:
    if options.delimiter is not None:
        return {name: mark for mark, name in _NAMES.items()}.get(
            options.delimiter, options.delimiter
        )
    if options.format == "tsv":
        return "\t"
    if declared := re.match(r'"?sep=([\t;|,])', sample):
        return declared[1]

    def share_of_even_rows(delimiter: str) -> float:
        start = sample[: _SAMPLED_CHARACTERS // 8]
        rows = _first_rows(start, delimiter, strict=False)[0] if delimiter in start else []
        widths = Counter(len(row) for row in rows if row)
        split = [count for width, count in widths.items() if width > 1]
        # Being split at all counts too, for files that leave out empty cells at a row's end.
        return (max(split, default=0) + sum(split)) / max(2 * widths.total(), 1)

    shares = {delimiter: share_of_even_rows(delimiter) for delimiter in "\t;|,"}
    best = max(shares.values())
    if best == 0:
        return " " if share_of_even_rows(" ") > 0.9 else ","
    # Commas are as even as semicolons where each row has a decimal comma, so they come last.
    return next(delimiter for delimiter, share in shares.items() if share >= 0.85 * best)


def _first_rows(
    sample: str, delimiter: str, strict: bool = True
) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line_ends = [], []
    try:
        for row in islice(reader, SAMPLED_ROWS):
            rows.append([] if row and _DECLARATION.fullmatch(row[0]) else row)
            line_ends.append(reader.line_num)
    except csv.Error:
        if strict:
            raise broken_quote(len(rows) + 1) from None
    return rows, line_ends
