"""An uploaded table whose columns have no roles yet, and the bytes it is stored as.

Stored format 1 is the parts, a JSON header that points to each by its start and end, and twelve
bytes: the magic `EWTB`, then the format and the header's length as little-endian uint32. A part
holds one array, so a job unpacks only the columns that it names. A column has one of:

- `texts` and `codes`, each an Arrow IPC stream, perhaps with `label_values` in the header;
- `integers`, an Arrow IPC stream of int32;
- `scaled`, little-endian int32 to be divided by the header's `divisor`;
- `doubles`, little-endian.

The lowest int32 marks an empty cell.
"""

import json
import re
import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from service.schemas.base import Floats
from service.schemas.problems import TooLarge
from service.schemas.uploads import DecimalMark

TABLE_FORMAT = 1
_MAGIC = b"EWTB"
_TRAILER = struct.Struct("<4sII")
_EMPTY = -(2**31)
_PROBED_VALUES = 1000
# Each job that uses a table loads all of its bytes.
_MOST_BYTES = 1_000_000_000

Indices = NDArray[np.integer[Any]]
RangeReader = Callable[[int, int], bytes | memoryview]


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
    label_values: Mapping[str, str] = field(default_factory=dict)
    """Where the texts are a statistics package's labels, the number behind each."""

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True)
class NumberColumn:
    """Cells that the file typed as numbers, or a long run of measurements."""

    values: Floats
    """(R,), NaN for an empty cell."""

    def __len__(self) -> int:
        return len(self.values)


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
    doubts: tuple[str, ...] = ()
    """What each job is told about rows that were left out, and may be data."""

    @property
    def columns(self) -> list[str]:
        return list(self.cells)

    def row_number(self, index: int) -> int:
        """The number under which the user finds a row in the file."""
        return self.first_row + index + int(np.searchsorted(self.skipped, index, side="right"))

    def to_bytes(self) -> bytes:
        return b"".join(self.to_pieces())

    def to_pieces(self) -> list[memoryview]:
        """The stored bytes, without the copy that joining them takes."""
        parts = _Parts()
        header = {
            "rows": self.rows,
            "notes": self.notes,
            "doubts": self.doubts,
            "first_row": self.first_row,
            "skipped": parts.add(pl.Series(self.skipped)),
            "columns": {name: parts.add_column(column) for name, column in self.cells.items()},
        }
        encoded = json.dumps(header).encode()
        trailer = _TRAILER.pack(_MAGIC, TABLE_FORMAT, len(encoded))
        return [*parts.pieces, memoryview(encoded + trailer)]

    @classmethod
    def from_bytes(cls, blob: bytes | bytearray) -> Self:
        view = memoryview(blob)
        return cls.from_ranges(lambda start, end: view[start:end], len(view))

    @classmethod
    def from_ranges(cls, read: RangeReader, size: int) -> Self:
        """`read(start, end)` is asked only for the header and for the columns that are used."""
        end = size - _TRAILER.size
        magic, version, length = _TRAILER.unpack(read(end, size))
        if (magic, version) != (_MAGIC, TABLE_FORMAT):
            raise ValueError(f"not a stored table of format {TABLE_FORMAT}")
        header = json.loads(bytes(read(end - length, end)))
        cells = _StoredColumns(header["columns"], read)
        skipped = cells.series(*header["skipped"]).to_numpy()
        # Before doubts were stored, rows of data such as #1001 could be skipped as notes.
        lost = [note for note in header["notes"] if re.match(r"Skipped row.* '#\w", note)]
        doubts = tuple(header.get("doubts", lost))
        return cls(header["rows"], cells, header["notes"], header["first_row"], skipped, doubts)


class _Parts:
    def __init__(self) -> None:
        self.pieces: list[memoryview] = []
        self._size = 0

    def add(self, array: pl.Series | NDArray[Any]) -> tuple[int, int]:
        """A series as a compressed Arrow stream; an array as its bytes."""
        if isinstance(array, pl.Series):
            piece = array.to_frame("cells").write_ipc_stream(None, compression="zstd").getbuffer()
        else:
            piece = np.ascontiguousarray(array).data.cast("B")
        self.pieces.append(piece)
        self._size += len(piece)
        if self._size > _MOST_BYTES:
            raise TooLarge(
                f"The stored table would pass the limit of {_MOST_BYTES:,} bytes. "
                "Upload only the columns that jobs need."
            )
        return self._size - len(piece), self._size

    def add_column(self, column: Column) -> dict[str, object]:
        if isinstance(column, TextColumn):
            codes = column.codes.astype(np.min_scalar_type(len(column.texts)), copy=False)
            return {
                "texts": self.add(column.texts),
                "codes": self.add(pl.Series(codes)),
                "decimal": column.decimal,
                "decimal_guessed": column.decimal_guessed,
            } | ({"label_values": dict(column.label_values)} if column.label_values else {})
        if (integers := _as_integers(column.values, 1)) is not None:
            return {"integers": self.add(pl.Series(integers))}
        # On fractions zstd is slow, and saves no more than storing them as integers does.
        for divisor in (10**places for places in range(1, 10)):
            if (scaled := _as_integers(column.values, divisor)) is not None:
                return {"scaled": self.add(scaled.astype("<i4", copy=False)), "divisor": divisor}
        return {"doubles": self.add(column.values.astype("<f8", copy=False))}


def _as_integers(values: Floats, divisor: int) -> NDArray[np.int32] | None:
    """The values times the divisor, if dividing gives every one back exactly."""
    # Most divisors fail on the first few values.
    for part in (values[:_PROBED_VALUES], values):
        # What does not fit becomes some other integer, which then fails the comparison.
        with np.errstate(over="ignore", invalid="ignore"):
            scaled: NDArray[np.int32] = np.rint(part * divisor).astype(np.int32)
        empty = np.isnan(part)
        if not (empty | ((scaled / divisor == part) & (scaled != _EMPTY))).all():
            return None
    scaled[empty] = _EMPTY
    return scaled


class _StoredColumns(Mapping[str, Column]):
    """Unpacks a column each time it is asked for, and keeps none."""

    def __init__(self, entries: dict[str, dict[str, Any]], read: RangeReader) -> None:
        self._entries, self._read = entries, read

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, name: str) -> Column:
        entry = self._entries[name]
        if "texts" in entry:
            texts, codes = self.series(*entry["texts"]), self.series(*entry["codes"]).to_numpy()
            labels = entry.get("label_values", {})
            return TextColumn(texts, codes, entry["decimal"], entry["decimal_guessed"], labels)
        if "doubles" in entry:
            # A copy, which is aligned and does not keep the whole blob alive.
            doubles = np.frombuffer(self._read(*entry["doubles"]), "<f8")
            return NumberColumn(doubles.astype(np.float64))
        if "integers" in entry:
            stored = self.series(*entry["integers"]).to_numpy()
        else:
            stored = np.frombuffer(self._read(*entry["scaled"]), "<i4")
        values = stored / entry.get("divisor", 1)
        values[stored == _EMPTY] = np.nan
        return NumberColumn(values)

    def series(self, start: int, end: int) -> pl.Series:
        return pl.read_ipc_stream(bytes(self._read(start, end))).to_series()
