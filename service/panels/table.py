"""An uploaded table whose columns have no roles yet, and the bytes it is stored as.

Stored format 1: the magic `EWTB`, the format and the header's length as little-endian uint32,
the header as JSON, then the parts that the header points to. Each part is one column as an Arrow
IPC stream, so a job unpacks only the columns that it names.
"""

import io
import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from service.schemas.base import Floats
from service.schemas.datasets import DecimalMark

TABLE_FORMAT = 1
_MAGIC = b"EWTB"
_PREFIX = struct.Struct("<4sII")

Indices = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class TextColumn:
    """Cells as they were written, but for surrounding spaces."""

    texts: pl.Series
    """The distinct cells; an empty cell is the empty string."""
    codes: Indices
    """(R,) positions in `texts`."""
    decimal: DecimalMark | None = "."
    """None where the file leaves open whether 1.234 is about one or about a thousand."""


@dataclass(frozen=True)
class NumberColumn:
    """Cells that the file typed as numbers, or a long run of measurements."""

    values: Floats
    """(R,), NaN for an empty cell."""


Column = TextColumn | NumberColumn


@dataclass(frozen=True)
class Table:
    rows: int
    cells: Mapping[str, Column]
    notes: list[str]
    """What was guessed in reading the file."""
    row_runs: Sequence[Sequence[int]] = ((0, 1),)
    """Pairs of a row's index and its number in the file, from which on both count up together."""

    @property
    def columns(self) -> list[str]:
        return list(self.cells)

    def row_number(self, index: int) -> int:
        """The number under which the user finds a row in the file."""
        start, number = max(tuple(run) for run in self.row_runs if run[0] <= index)
        return number + index - start

    def to_bytes(self) -> bytes:
        parts: list[memoryview] = []
        size = 0

        def add(series: pl.Series) -> tuple[int, int]:
            nonlocal size
            buffer = io.BytesIO()
            series.to_frame("cells").write_ipc_stream(buffer, compression="zstd")
            parts.append(buffer.getbuffer())
            start, size = size, size + len(parts[-1])
            return start, size

        entries: dict[str, dict[str, object]] = {}
        for name, column in self.cells.items():
            if isinstance(column, NumberColumn):
                entries[name] = {"values": add(pl.Series(column.values))}
            else:
                codes = column.codes.astype(np.min_scalar_type(len(column.texts)), copy=False)
                entries[name] = {
                    "texts": add(column.texts),
                    "codes": add(pl.Series(codes)),
                    "decimal": column.decimal,
                }
        header = json.dumps(
            {"rows": self.rows, "notes": self.notes, "row_runs": self.row_runs, "columns": entries}
        ).encode()
        return b"".join([_PREFIX.pack(_MAGIC, TABLE_FORMAT, len(header)), header, *parts])

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        magic, version, length = _PREFIX.unpack_from(blob)
        if (magic, version) != (_MAGIC, TABLE_FORMAT):
            raise ValueError(f"not a stored table of format {TABLE_FORMAT}")
        body = memoryview(blob)[_PREFIX.size :]
        header = json.loads(bytes(body[:length]))
        cells = _StoredColumns(header["columns"], body[length:])
        return cls(header["rows"], cells, header["notes"], header["row_runs"])


class _StoredColumns(Mapping[str, Column]):
    """Unpacks a column each time it is asked for, and keeps none."""

    def __init__(self, entries: dict[str, dict[str, Any]], parts: memoryview) -> None:
        self._entries, self._parts = entries, parts

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, name: str) -> Column:
        entry = self._entries[name]
        if "values" in entry:
            return NumberColumn(self._part(*entry["values"]).to_numpy())
        codes = self._part(*entry["codes"]).to_numpy()
        return TextColumn(self._part(*entry["texts"]), codes, entry["decimal"])

    def _part(self, start: int, end: int) -> pl.Series:
        return pl.read_ipc_stream(bytes(self._parts[start:end])).to_series()
