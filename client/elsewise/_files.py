"""Users' files, read and written with care."""

import os
import tempfile
from pathlib import Path


def overwrite(path: str | os.PathLike[str], content: bytes) -> Path:
    """A full disk leaves an earlier file whole."""
    file, folder = Path(path), Path(path).resolve().parent
    if file.is_file() and os.access(folder, os.W_OK):
        # Only a trial: renaming it would lose the file's owner and links, and fail on a mount.
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(content)
    file.write_bytes(content)
    return file
