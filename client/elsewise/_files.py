"""Users' files, read and written with care."""

import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from elsewise._errors import InvalidInput

CHUNK_BYTES = 1 << 20
TABLE_FILE = re.compile(
    r"(?i)\.([ct]sv|txt|xlsx?|ods|parquet|arrow|feather|dta|z?sav|por|sas7bdat|xpt|rd[as]|jsonl?"
    r"|gz|bz2|xz|zip)$"
)


def chunks_of(path: Path, first: os.stat_result) -> Iterator[bytes]:
    """Checked before each is given, so the service never gets the whole of a file that changed."""
    with path.open("rb") as stream:
        for _ in range(0, first.st_size, CHUNK_BYTES):
            chunk, now = stream.read(CHUNK_BYTES), os.fstat(stream.fileno())
            if (now.st_size, now.st_mtime_ns) != (first.st_size, first.st_mtime_ns):
                raise InvalidInput(f"{path} changed while it was sent. Wait until it is complete.")
            yield chunk


def overwrite(path: str | os.PathLike[str], content: bytes) -> Path:
    """A full disk leaves an earlier file whole."""
    file, folder = Path(path), Path(path).resolve().parent
    if file.is_file() and os.access(folder, os.W_OK):
        # Only a trial: renaming it would lose the file's owner and links, and fail on a mount.
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(content)
    file.write_bytes(content)
    return file
