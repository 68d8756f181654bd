"""Parses the rows below a CSV file's header."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import polars as pl

from service.schemas.problems import InvalidInput
from service.tables.structure.cells import TOTAL, is_prose
from service.wording import SHOWN, listing

NumberedRow = tuple[int, list[str]]
_LONGEST_NOTES = 1000


def broken_quote(row: int) -> InvalidInput:
    return InvalidInput(
        f"Row {row} has a quotation mark that is not closed, or a cell of more than "
        f"{csv.field_size_limit():,} characters. Mend it; within quotes, write a quote as two."
    )


@dataclass(frozen=True)
class DelimitedRows:
    path: Path
    delimiter: str
    width: int
    skip: int
    """The lines above the first row."""
    most_rows: int

    def read(self, numeric: Sequence[int] = ()) -> list[pl.Series] | None:
        """None if the strict parser refuses the rows, or text in a column at a `numeric` place."""
        schema: dict[str, type[pl.DataType]] = {str(at): pl.String for at in range(self.width)}
        schema |= {str(place): pl.Float64 for place in numeric}
        rows = pl.scan_csv(
            self.path,
            has_header=False,
            separator=self.delimiter,
            skip_lines=self.skip,
            schema=schema,
            null_values={str(place): "NA" for place in numeric} or None,
            n_rows=self.most_rows,
            missing_columns="insert",
            raise_if_empty=False,
            glob=False,
        )
        try:
            return rows.collect().get_columns()
        except pl.exceptions.PolarsError:
            return None

    def read_leniently(self, copy: Path, header_row: int) -> list[pl.Series]:
        """Read by way of a tidy copy, or say what is wrong with which row."""
        overlong, total = [], 0
        with copy.open("w", encoding="utf-8", newline="") as target:
            writer = csv.writer(target)
            for number, row in self._with_whole_notes(self._numbered_rows(header_row)):
                if self._is_overlong(row):
                    total += 1
                    if total <= SHOWN:
                        overlong.append(f"row {number} has {len(row)}")
                writer.writerow(row[: self.width])
        if total:
            raise InvalidInput(
                f"The header in row {header_row} has {self.width} columns, but "
                f"{listing(overlong, total)}. Put quotes around cells that hold the delimiter, "
                "such as numbers with a comma, or set the option `delimiter` or `header_row`. "
                "From R, write the table with row.names=FALSE."
            )
        cells = replace(self, path=copy, delimiter=",", skip=0).read()
        if cells is None:
            raise InvalidInput("The text is not a table. Save it as CSV.")
        return cells

    def _numbered_rows(self, header_row: int) -> Iterator[NumberedRow]:
        number, line = header_row, 0
        with self.path.open(encoding="utf-8", newline="") as source:
            lines = (line.rstrip(" \r\n") + "\n" for line in islice(source, self.skip, None))
            rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
            try:
                for number, row in enumerate(islice(rows, self.most_rows), start=header_row + 1):
                    spanned = rows.line_num - line
                    # In a file that is cut off within quotes, the cell takes the last line's end.
                    is_cut = len(row) > 1 and row[-1].count("\n") == spanned
                    if is_cut or (spanned > 1 and self._swallowed_rows(row)):
                        raise broken_quote(number)
                    line = rows.line_num
                    yield number, row
            except csv.Error:
                raise broken_quote(number + 1) from None

    def _with_whole_notes(self, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
        """A sentence below the data may hold delimiters, and then becomes one cell again."""
        held: list[NumberedRow] = []
        for number, row in rows:
            if (held or self._is_overlong(row)) and len(held) < _LONGEST_NOTES and is_prose(row):
                held.append((number, row))
            else:
                yield from (*held, (number, row))
                held = []
        for number, row in held:
            yield number, [self.delimiter.join(row)] if self._is_overlong(row) else row

    def _is_overlong(self, row: list[str]) -> bool:
        """Google Analytics writes `Grand total` after the last column, which does not count."""
        return any(cell.strip() and not re.match(TOTAL, cell) for cell in row[self.width :])

    def _swallowed_rows(self, row: list[str]) -> bool:
        """Whether a cell that spans lines holds what looks like whole rows."""
        return any(
            "\n" in cell and cell.count(self.delimiter) >= max(self.width - 1, 1) for cell in row
        )
