"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from service.panels.columns import are_measurements, seldom_repeats
from service.panels.formats.assembly import Sheet
from service.panels.formats.header import SAMPLED_ROWS, find_header
from service.panels.formats.limits import check_shape
from service.panels.labels import SHOWN, listing
from service.panels.numbers import plain_numbers
from service.schemas.datasets import ReadOptions
from service.schemas.problems import InvalidInput
from service.settings import Settings

_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_SAMPLED_CHARACTERS = 1 << 18
_LONGEST_LINE = 1 << 22
_LARGE_FILE = 1 << 21
_CHUNK = 1 << 20


def read_delimited(path: Path, scratch: Path, options: ReadOptions, settings: Settings) -> Sheet:
    """Read a file that is plain UTF-8."""
    with path.open(encoding="utf-8", newline="") as file:
        sample = file.read(_SAMPLED_CHARACTERS) + file.readline(_LONGEST_LINE)
    delimiter = _delimiter(sample, options)
    notes = [f"Read as text with {_NAMES.get(delimiter, delimiter)}-separated columns."]
    rows, line_ends = _first_rows(sample, delimiter)
    header = find_header(rows, options.header_row, notes)
    names = rows[header]
    _check_size(path, len(names), line_ends[header], settings)

    source = _Source(path, delimiter, len(names), line_ends[header], settings.max_rows + 1)
    frame = None
    # Polars would keep the quotes of `a, "b"`, and see an empty field between two spaces.
    if delimiter != " " and f'{delimiter} "' not in sample:
        if path.stat().st_size > _LARGE_FILE and options.decimal != ",":
            frame = source.read(_measured_columns(rows[header + 1 :], len(names), delimiter))
        frame = source.read([]) if frame is None else frame
    if frame is None:
        frame = source.read_leniently(scratch / "rewritten", header + 1)
    return Sheet(names, frame.get_columns(), notes, header + 1, delimiter)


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
        rows = _first_rows(sample[: _SAMPLED_CHARACTERS // 8], delimiter, strict=False)[0]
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
            rows.append([] if row and re.fullmatch("sep=.?", row[0]) else row)
            line_ends.append(reader.line_num)
    except csv.Error:
        if strict:
            raise _broken_quote(len(rows) + 1) from None
    return rows, line_ends


def _broken_quote(row: int) -> InvalidInput:
    return InvalidInput(
        f"Row {row} has a quotation mark that is not closed, or a cell of more than "
        f"{csv.field_size_limit():,} characters. Mend it; within quotes, write a quote as two."
    )


def _check_size(path: Path, width: int, lines_above: int, settings: Settings) -> None:
    """Refuse from the number of lines, before any is parsed."""
    lines, has_quotes = -lines_above, False
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            has_quotes = has_quotes or b'"' in chunk
            # A quoted cell may span lines. Then the parser stops one row past the limit.
            check_shape(min(lines, settings.max_rows) if has_quotes else lines, width, settings)


def _measured_columns(rows: list[list[str]], width: int, delimiter: str) -> list[int]:
    """Columns that start as plain fractions, which are quicker to parse at once than by text."""
    measured = []
    for place, cells in enumerate(zip(*(row for row in rows if len(row) == width), strict=True)):
        texts = pl.Series(cells)
        numbers = plain_numbers(texts)
        has_fractions = numbers is not None and bool((numbers % 1 > 0).any())
        if (
            has_fractions
            and seldom_repeats(texts)
            and (delimiter == "," or are_measurements(texts))
        ):
            measured.append(place)
    return measured


class _Source:
    def __init__(self, path: Path, delimiter: str, width: int, skip: int, most_rows: int) -> None:
        self._path, self._delimiter, self._width = path, delimiter, width
        self._skip, self._most_rows = skip, most_rows

    def read(self, numeric: list[int]) -> pl.DataFrame | None:
        """The rows below the header; None if the strict parser refuses them."""
        schema: dict[str, type[pl.DataType]] = {str(at): pl.String for at in range(self._width)}
        schema |= {str(place): pl.Float64 for place in numeric}
        try:
            return pl.read_csv(
                self._path,
                has_header=False,
                separator=self._delimiter,
                skip_lines=self._skip,
                schema=schema,
                null_values={str(place): "NA" for place in numeric} or None,
                n_rows=self._most_rows,
                missing_columns="insert",
                raise_if_empty=False,
                glob=False,
            )
        except pl.exceptions.PolarsError:
            return None

    def read_leniently(self, copy: Path, header_row: int) -> pl.DataFrame:
        """Read by way of a tidy copy, or say what is wrong with which row."""
        overlong, total, number = [], 0, header_row
        with (
            self._path.open(encoding="utf-8", newline="") as source,
            copy.open("w", encoding="utf-8", newline="") as target,
        ):
            lines = (line.rstrip(" \r\n") + "\n" for line in islice(source, self._skip, None))
            rows = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
            writer, line = csv.writer(target), 0
            try:
                for number, row in enumerate(islice(rows, self._most_rows), start=header_row + 1):
                    if any(cell.strip() for cell in row[self._width :]):
                        total += 1
                        overlong += [f"row {number} has {len(row)}"] * (total <= SHOWN)
                    if rows.line_num > line + 1 and self._swallowed_rows(row):
                        raise _broken_quote(number)
                    line = rows.line_num
                    writer.writerow(row[: self._width])
            except csv.Error:
                raise _broken_quote(number + 1) from None
        if total:
            raise InvalidInput(
                f"The header in row {header_row} has {self._width} columns, but "
                f"{listing(overlong, total)}. Put quotes around cells that hold the delimiter, "
                "such as numbers with a comma, or set the option `delimiter` or `header_row`."
            )
        frame = _Source(copy, ",", self._width, 0, self._most_rows).read([])
        if frame is None:
            raise InvalidInput("The text is not a table. Save it as CSV.")
        return frame

    def _swallowed_rows(self, row: list[str]) -> bool:
        """Whether a cell that spans lines holds what looks like whole rows."""
        return any(
            "\n" in cell and cell.count(self._delimiter) >= max(self._width - 1, 1) for cell in row
        )
