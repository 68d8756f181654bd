"""An uploaded table whose columns have no roles yet, and the bytes it is stored as.

Stored format 1: the magic `EWTB`, the format and the header's length as little-endian uint32,
the header as JSON, then the parts that the header points to by start and end. Each part is one
array as an Arrow IPC stream, so a job unpacks only the columns that it names. A text column has
the parts `texts` and `codes`. A number column has `values`: doubles or, where the header gives
a `divisor`, 32-bit integers to divide by it, of which the lowest marks an empty cell.
"""

import io
import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from service.schemas.base import Floats
from service.schemas.datasets import DecimalMark
from service.schemas.problems import TooLarge

TABLE_FORMAT = 1
_MAGIC = b"EWTB"
_PREFIX = struct.Struct("<4sII")
_EMPTY = -(2**31)
_BLOCK = 1 << 16
# Postgres holds at most 1 GiB in a value.
_MOST_BYTES = 1_000_000_000

Indices = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class TextColumn:
    """Cells as they were written, but for stray spaces."""

    texts: pl.Series
    """The distinct cells, all of which occur; an empty cell is the empty string."""
    codes: Indices
    """(R,) positions in `texts`."""
    decimal: DecimalMark | None = "."
    """None where the file leaves open whether 1.234 is about one or about a thousand."""
    decimal_guessed: bool = False
    """Whether the other mark would fit every cell too, and give other numbers."""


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
    first_row: int = 1
    """The number that the first row below the header has in the file."""
    skipped: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    """For each row that was left out, the number of kept rows above it."""

    @property
    def columns(self) -> list[str]:
        return list(self.cells)

    def row_number(self, index: int) -> int:
        """The number under which the user finds a row in the file."""
        return self.first_row + index + int(np.searchsorted(self.skipped, index, side="right"))

    def to_bytes(self) -> bytes:
        parts = _Parts()
        header = {
            "rows": self.rows,
            "notes": self.notes,
            "first_row": self.first_row,
            "skipped": parts.add(pl.Series(self.skipped)),
            "columns": {name: parts.add_column(column) for name, column in self.cells.items()},
        }
        encoded = json.dumps(header).encode()
        return b"".join([_PREFIX.pack(_MAGIC, TABLE_FORMAT, len(encoded)), encoded, *parts.buffers])

    @classmethod
    def from_bytes(cls, blob: bytes) -> Self:
        magic, version, length = _PREFIX.unpack_from(blob)
        if (magic, version) != (_MAGIC, TABLE_FORMAT):
            raise ValueError(f"not a stored table of format {TABLE_FORMAT}")
        body = memoryview(blob)[_PREFIX.size :]
        header = json.loads(bytes(body[:length]))
        cells = _StoredColumns(header["columns"], body[length:])
        skipped = cells.part(*header["skipped"]).to_numpy()
        return cls(header["rows"], cells, header["notes"], header["first_row"], skipped)


class _Parts:
    def __init__(self) -> None:
        self.buffers: list[memoryview] = []
        self._size = 0

    def add(
        self, series: pl.Series, compression: Literal["zstd", "uncompressed"] = "zstd"
    ) -> tuple[int, int]:
        buffer = io.BytesIO()
        series.to_frame("cells").write_ipc_stream(buffer, compression=compression)
        self.buffers.append(buffer.getbuffer())
        start, self._size = self._size, self._size + len(self.buffers[-1])
        if self._size > _MOST_BYTES:
            raise TooLarge(
                f"The stored table would pass the limit of {_MOST_BYTES:,} bytes. "
                "Upload only the columns that jobs need."
            )
        return start, self._size

    def add_column(self, column: Column) -> dict[str, object]:
        if isinstance(column, TextColumn):
            codes = column.codes.astype(np.min_scalar_type(len(column.texts)), copy=False)
            return {
                "texts": self.add(column.texts),
                "codes": self.add(pl.Series(codes)),
                "decimal": column.decimal,
                "decimal_guessed": column.decimal_guessed,
            }
        # On fractions zstd is slow, and saves no more than storing them as integers does.
        for divisor in (10**places for places in range(10)):
            if (scaled := _as_integers(column.values, divisor)) is not None:
                part = self.add(pl.Series(scaled), "zstd" if divisor == 1 else "uncompressed")
                return {"values": part, "divisor": divisor}
        return {"values": self.add(pl.Series(column.values), "uncompressed")}


def _as_integers(values: Floats, divisor: int) -> NDArray[np.int32] | None:
    """The values times the divisor, if dividing gives every one back exactly."""
    scaled = np.empty(len(values), np.int32)
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        with np.errstate(over="ignore"):
            whole = np.rint(block * divisor)
        empty = np.isnan(block)
        if not (empty | (whole / divisor == block) & (np.abs(whole) < -_EMPTY)).all():
            return None
        whole[empty] = _EMPTY
        scaled[start : start + _BLOCK] = whole
    return scaled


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
        if "texts" in entry:
            texts, codes = self.part(*entry["texts"]), self.part(*entry["codes"]).to_numpy()
            return TextColumn(texts, codes, entry["decimal"], entry["decimal_guessed"])
        stored = self.part(*entry["values"]).to_numpy()
        if "divisor" not in entry:
            return NumberColumn(stored)
        values = stored / entry["divisor"]
        values[stored == _EMPTY] = np.nan
        return NumberColumn(values)

    def part(self, start: int, end: int) -> pl.Series:
        return pl.read_ipc_stream(bytes(self._parts[start:end])).to_series()
