"""Reads a file in a child process whose memory is watched.

A few bytes of an archive or a binary format can ask for any amount of memory, and a native
parser that cannot have it aborts its process. Parsing a large JSON file holds the GIL.

A child takes far longer to start than to read a small file, so it is kept a while for the next.
"""

import contextlib
import json
import os
import select
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from elsewise_launcher import end_start_up, module_command
from service.schemas.problems import InvalidInput, LimitExceeded, TooLarge
from service.schemas.uploads import ReadOptions
from service.settings import MB, Settings
from service.tables.formats.dispatch import read_here
from service.tables.formats.recognition import FORMATS, Kind
from service.tables.table import Table

_REFUSALS = {kind.slug: kind for kind in (InvalidInput, LimitExceeded, TooLarge)}
_LIMITS = {"max_unpacked_bytes", "max_rows", "max_json_depth"}
_IDLE_BYTES = 512 * MB
_LONGEST_SECONDS = 600
_KEPT_SECONDS = 10
# What a child is granted at first. One that has grown past it gives its memory back by ending.
READER_BYTES = 200 * MB


class _Child:
    """Takes the path of a scratch folder on a line, and answers with a line once it is done."""

    def __init__(self) -> None:
        self.errors = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            module_command(__name__),
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
        )

    def ask(self, scratch: Path, settings: Settings, reserve: Callable[[int], None]) -> bool:
        """Watch the child until it answers. False if it dies first."""
        assert self.process.stdin and self.process.stdout
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps(str(scratch)).encode() + b"\n")
        # A reader holds the cells as it found them and as they will be stored.
        most_bytes = _IDLE_BYTES + 2 * settings.max_unpacked_bytes
        deadline, answer = time.monotonic() + _LONGEST_SECONDS, select.poll()
        answer.register(self.process.stdout, select.POLLIN)
        while not answer.poll(10):
            if (size := self.size()) > most_bytes:
                raise _too_large(settings)
            reserve(size + size // 2)  # With room for the table that it hands back.
            if time.monotonic() > deadline:
                raise LimitExceeded(
                    f"Reading the file takes over {_LONGEST_SECONDS} seconds. "
                    "Save the table as CSV."
                )
        return bool(self.process.stdout.read(1))

    def size(self) -> int:
        with contextlib.suppress(psutil.NoSuchProcess):
            return int(psutil.Process(self.process.pid).memory_info().rss)
        return 0

    def cause_of_death(self, kind: Kind, settings: Settings) -> Exception:
        status = self.process.wait()
        self.errors.seek(0)
        output = self.errors.read().decode(errors="replace")
        if status >= 0:
            return RuntimeError(f"the reading process failed: {output[-2000:]}")
        return _too_large(settings) if "memory allocation" in output else _damaged(kind)

    def end(self) -> None:
        with self.errors, self.process:
            self.process.kill()


# Each with the timer that ends it. Whoever takes a child out of here owns it.
_kept: dict[_Child, threading.Timer] = {}


def _take_child() -> _Child:
    with contextlib.suppress(KeyError):
        while True:
            child, timer = _kept.popitem()
            timer.cancel()
            if child.process.poll() is None:
                return child
            child.end()
    return _Child()


def _keep(child: _Child) -> None:
    def end_unless_taken() -> None:
        if _kept.pop(child, None):
            child.end()

    _kept[child] = timer = threading.Timer(_KEPT_SECONDS, end_unless_taken)
    timer.daemon = True
    timer.start()


def read_isolated(
    path: Path, kind: Kind, options: ReadOptions, settings: Settings, reserve: Callable[[int], None]
) -> Table:
    """`reserve` hears how many bytes the reading needs as it goes on, and may raise to stop it."""
    reserve(READER_BYTES)
    request = {
        "path": str(path.absolute()),
        "kind": kind,
        "options": options.model_dump(),
        "limits": settings.model_dump(include=_LIMITS),
    }
    with (
        tempfile.TemporaryDirectory(prefix="elsewise-") as folder,
        contextlib.ExitStack() as unless_kept,
    ):
        scratch, child = Path(folder), _take_child()
        unless_kept.callback(child.end)
        (scratch / "request").write_text(json.dumps(request))
        if not child.ask(scratch, settings, reserve):
            raise child.cause_of_death(kind, settings)
        if (scratch / "refusal").exists():
            slug, detail = json.loads((scratch / "refusal").read_text())
            raise _REFUSALS[slug](detail)
        if child.size() <= READER_BYTES:
            unless_kept.pop_all()
            _keep(child)
        return Table.from_bytes((scratch / "table").read_bytes())


def _too_large(settings: Settings) -> TooLarge:
    return TooLarge(
        f"Unpacked, the file passes the limit {settings.limit('max_unpacked_bytes')}. Upload "
        "fewer rows or columns; in a workbook, clear any cell far from the table."
    )


def _damaged(kind: Kind) -> InvalidInput:
    title = FORMATS[kind].title
    return InvalidInput(
        f"The file cannot be read as {title}: it is damaged or truncated. Save and upload it "
        "again; with curl, use --data-binary."
    )


def _read(scratch: Path) -> None:
    # What a stopped child has unpacked goes with the scratch folder.
    tempfile.tempdir = os.environ["TMPDIR"] = str(scratch)
    request = json.loads((scratch / "request").read_text())
    options, settings = ReadOptions(**request["options"]), Settings(**request["limits"])
    try:
        stored = read_here(Path(request["path"]), request["kind"], options, settings).to_bytes()
    except (InvalidInput, TooLarge) as error:
        refusal = error
    except MemoryError:
        refusal = _too_large(settings)
    except (ImportError, KeyboardInterrupt):
        raise
    except BaseException as error:
        # Each library fails in its own ways on damaged bytes, and a Rust panic is no Exception.
        refusal = _too_large(settings) if "capacity" in str(error) else _damaged(request["kind"])
    else:
        (scratch / "table").write_bytes(stored)
        return
    (scratch / "refusal").write_text(json.dumps([refusal.slug, refusal.detail]))


def _serve() -> None:
    answers = os.dup(1)
    os.dup2(2, 1)  # Whatever a library prints must not pass for an answer.
    end_start_up()
    for line in sys.stdin:
        _read(Path(json.loads(line)))
        os.write(answers, b"\n")


if __name__ == "__main__":
    _serve()
