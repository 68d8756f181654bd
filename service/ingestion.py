"""Turns an uploaded file into a dataset's next version."""

import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
from blake3 import blake3
from sqlalchemy import Engine

from service.schemas.datasets import AppendOptions
from service.schemas.preconditions import UNCONDITIONAL, Precondition
from service.schemas.problems import InvalidInput, NotFound
from service.schemas.uploads import ColumnProfile, ReadOptions
from service.settings import Settings
from service.store import datasets, usage
from service.store.datasets import Append, Version, Write
from service.store.inputs import open_tables
from service.store.segments import NO_ROWS, NewSegment, Segment, open_segments, replaced_rows
from service.tables.append_guesses import EarlierReading, check_guesses
from service.tables.appending import Appended, append_rows
from service.tables.formats.isolation import READER_BYTES
from service.tables.formats.limits import check_shape
from service.tables.formats.recognition import binary_kind
from service.tables.joining import join_tables
from service.tables.profile import profile_table
from service.tables.reading import read_table
from service.tables.table import Table
from service.wording import counted

# This many appends are merged into one segment, and this many of those into one, and so on. A job
# then opens few segments, and a row is stored once more only for each level.
MERGED_APPENDS = 20
_BYTES_A_CELL = 24


def bytes_to_read(path: Path) -> int:
    """Roughly the memory that reading a file takes. A packed one is told by its control bytes."""
    with path.open("rb") as file:
        start, size = file.read(16), file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 4))
        # A gzip file ends with its unpacked size.
        unpacked = int.from_bytes(file.read(), "little") if start.startswith(b"\x1f\x8b") else 0
    is_packed = re.search(rb"[\x00-\x08\x0e-\x1f]", start)
    estimate = 4 * max(unpacked, 8 * size if is_packed else size)
    with suppress(InvalidInput):  # The reading says what is wrong.
        if binary_kind(path, None):
            return max(estimate, READER_BYTES)
    return estimate


def bytes_to_load(version: Version) -> int:
    """Roughly the memory that working on all of a version's columns takes."""
    rows: int = version.description["rows"]
    return rows * len(version.description["columns"]) * _BYTES_A_CELL


@dataclass(frozen=True)
class Ingestion:
    """Of one file. Each method returns the version that holds it, and whether that is new."""

    engine: Engine
    settings: Settings
    tenant: str
    name: str
    path: Path
    precondition: Precondition = UNCONDITIONAL

    def upload(
        self,
        options: ReadOptions,
        key: str | None = None,
        reserve: Callable[[int], None] = lambda _: None,
        expires_in: int | None = None,
    ) -> tuple[Version, bool]:
        digest = self._digest(options)
        # An append of the same file is another request.
        write = Write(key, b"upload" + digest, self.precondition, expires_in)
        if settled := datasets.find_settled(self.engine, self.tenant, self.name, write, digest):
            return settled, False
        table = read_table(self.path, options, self.settings, reserve)
        with ThreadPoolExecutor(1) as helper:
            profile = helper.submit(profile_table, table)
            segment = NewSegment(table.to_pieces())
        reading = EarlierReading().after(options, table.notes)
        version, is_new = self._store(digest, table, profile.result(), reading, segment, write)
        assert version is not None
        return version, is_new

    def append(
        self, options: AppendOptions, key: str | None, reserve: Callable[[int], None]
    ) -> tuple[Version, bool]:
        """Starts again whenever another version has come first, so that no append is lost."""
        write = Write(key, self._digest(options), self.precondition)
        while True:
            if repeat := datasets.find_settled(self.engine, self.tenant, self.name, write):
                return repeat, False
            base = datasets.get_version(self.engine, self.tenant, self.name)
            reserve(bytes_to_read(self.path) + bytes_to_load(base))
            try:
                appended = self._appended(base, options, reserve)
                segment, shared = _next_segment(base, open_segments(self.engine, base.id), appended)
            except (InvalidInput, NotFound):
                # The base may have been superseded and deleted while it was read.
                if datasets.get_version(self.engine, self.tenant, self.name).id == base.id:
                    raise
                continue
            append = Append(base.id, shared, base.appends + 1 if shared else 0)
            digest = blake3(base.digest + write.fingerprint).digest()
            reading = _reading_of(base).after(options, appended.whole.notes)
            version, is_new = self._store(
                digest, appended.whole, appended.profile, reading, segment, write, append
            )
            if version:
                return version, is_new

    def _loaded(self, version: Version) -> Table:
        table = open_tables.open(self.engine, version.id)
        return replace(table, cells=dict(table.cells))

    def _appended(
        self, base: Version, options: AppendOptions, reserve: Callable[[int], None]
    ) -> Appended:
        earlier = _reading_of(base)
        # Without them, a -999 among the new rows would pass for a number.
        gaps = options.missing_values or earlier.missing_values
        reading = ReadOptions(**options.model_dump(exclude={"key"}) | {"missing_values": gaps})
        with ThreadPoolExecutor(1) as helper:
            stored = helper.submit(self._loaded, base)
            new = read_table(
                self.path, reading, self.settings, lambda size: reserve(size + bytes_to_load(base))
            )
        described = datasets.whole_description(self.engine, base)["profile"]
        profile = [ColumnProfile.model_validate(column) for column in described]
        check_guesses(stored.result(), earlier, new, options)
        appended = append_rows(stored.result(), profile, new, options.key)
        check_shape(appended.whole.rows, len(profile), self.settings)
        note = f"Added {counted(new.rows, 'row')} to version {base.version}"
        if options.key:
            note += f", in place of {counted(len(appended.replaced), 'row')}"
        return appended._replace(whole=replace(appended.whole, notes=[f"{note}.", *new.notes]))

    def _digest(self, options: ReadOptions) -> bytes:
        # The same bytes read in another way are another table. SHA-256 takes five times as long.
        content = blake3(max_threads=blake3.AUTO).update_mmap(self.path).digest()
        return blake3(content + options.model_dump_json(exclude_defaults=True).encode()).digest()

    def _store(
        self,
        digest: bytes,
        table: Table,
        profile: list[ColumnProfile],
        reading: EarlierReading,
        segment: NewSegment,
        write: Write,
        append: Append | None = None,
    ) -> tuple[Version | None, bool]:
        description: dict[str, Any] = {
            "rows": table.rows,
            "columns": table.columns,
            "notes": table.notes,
            "profile": [column.model_dump(mode="json") for column in profile],
            **reading.model_dump(),
        }
        usage.check_storage(self.engine, self.settings, self.tenant, segment.size)
        version, is_new = datasets.add_version(
            self.engine, self.tenant, self.name, digest, description, segment, append, write
        )
        if version and is_new:
            open_tables.share(version.id, table)  # A job mostly follows at once.
        return version, is_new


def _reading_of(version: Version) -> EarlierReading:
    """A released version has only its notes to say which sheet was read."""
    recorded = EarlierReading.model_validate(version.description)
    return recorded.after(ReadOptions(), version.description["notes"])


def _next_segment(
    base: Version, segments: list[Segment], appended: Appended
) -> tuple[NewSegment, list[UUID]]:
    """The segment that an append stores, and the earlier ones that its version shares."""
    dead, replaces = replaced_rows(segments), NO_ROWS
    if len(dead) + len(appended.replaced) > appended.whole.rows:
        return NewSegment(appended.whole.to_pieces()), []
    if len(appended.replaced):
        stored_rows = sum(segment.table.rows for segment in segments)
        replaces = np.delete(np.arange(stored_rows), dead)[appended.replaced]
    count, shared = base.appends + 1, len(segments)
    while count % MERGED_APPENDS == 0:
        count, shared = count // MERGED_APPENDS, shared - (MERGED_APPENDS - 1)
    merged = segments[shared:]
    table = join_tables([*(segment.table for segment in merged), appended.added], NO_ROWS)
    segment = NewSegment(table.to_pieces(), np.concatenate([replaced_rows(merged), replaces]))
    return segment, [segment.id for segment in segments[:shared]]
