"""The data folder, and the private folder that holds a running stack's sockets.

format        the version of this layout
lock          held by whoever runs Postgres here
postgres/     the cluster
postgres.log  its log, of this start alone
running.json  where the running stack can be reached
"""

import fcntl
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from service.settings import SetupError

FOLDER_FORMAT = "1"
_RUNTIME_PREFIX = "elsewise-run-"


class FolderInUse(SetupError):
    pass


def default_data_dir() -> Path:
    if os.geteuid() == 0:
        return Path("/var/lib/elsewise")
    if sys.platform == "darwin":
        return Path.home() / "Library/Application Support/elsewise"
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "elsewise"


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.cluster = self.path / "postgres"
        self.cluster_draft = self.path / "postgres.new"
        self.postgres_log = self.path / "postgres.log"
        self._marker = self.path / "format"
        self._running = self.path / "running.json"
        self.runtime: Path | None = None
        """The private folder for sockets, while the lock is held."""

    def has_cluster(self) -> bool:
        try:
            return self.cluster.exists()
        except OSError as error:
            raise SetupError(f"Cannot read the folder {self.path}: {error.strerror}.") from None

    @contextmanager
    def locked(self, patience_seconds: float) -> Iterator[Path]:
        """Yield the runtime folder."""
        with ExitStack() as stack:
            try:
                self._check_is_ours()
                # Only a folder that is made here gets this mode; one that exists stays as it is.
                self.path.mkdir(mode=0o711, parents=True, exist_ok=True)
                lock = stack.enter_context((self.path / "lock").open("a"))
                self._acquire(lock, time.monotonic() + patience_seconds)
                self._check_format()
                self._clear_running()
                self.runtime = stack.enter_context(runtime_folder())
                stack.callback(self._withdraw)
                self.announce(folder=str(self.path), runtime=str(self.runtime))
            except OSError as error:
                raise SetupError(
                    f"Cannot write to the data folder {self.path}: {error.strerror}. Check "
                    "--data-dir. If it is right, check the folder's owner and its free space."
                ) from None
            yield self.runtime

    def _withdraw(self) -> None:
        # By now the path may lead to another stack's folder, as after a restore.
        if self.announced().get("runtime") == str(self.runtime):
            self._running.unlink(missing_ok=True)

    def _check_is_ours(self) -> None:
        """A first start replaces whatever has one of the layout's names."""
        if not self.has_cluster() and (self.path / "PG_VERSION").exists():
            raise SetupError(f"{self.path} is Postgres's own folder. Give --data-dir its parent.")
        layout = self._marker, self.cluster, self.cluster_draft, self.postgres_log, self._running
        taken = [path for path in layout if path.exists()]
        if taken and not self._marker.is_file() and not (self.cluster / "PG_VERSION").exists():
            raise SetupError(f"{taken[0]} is not Elsewise's. Give --data-dir a folder of its own.")

    def _in_use(self) -> FolderInUse:
        return FolderInUse(
            f"Another Elsewise is using the data folder {self.path}. "
            "Stop it, or choose another with --data-dir."
        )

    def _acquire(self, lock: IO[str], deadline: float) -> None:
        while True:
            try:
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise self._in_use() from None
                time.sleep(0.1)

    def _check_format(self) -> None:
        found = self._marker.read_text(errors="replace").strip() if self._marker.exists() else ""
        if not found:
            self._marker.write_text(FOLDER_FORMAT + "\n")
        elif found != FOLDER_FORMAT:
            raise SetupError(
                f"The data folder {self.path} has format {found[:20]}, and this release reads "
                f"format {FOLDER_FORMAT}. Upgrade Elsewise."
            )

    def announce(self, **facts: str) -> None:
        draft = self._running.with_suffix(".new")
        draft.write_text(json.dumps(self.announced() | facts))
        draft.replace(self._running)

    def announced(self) -> dict[str, str]:
        try:
            facts: dict[str, str] = json.loads(self._running.read_text())
        except (OSError, ValueError):
            return {}
        return facts

    def _clear_running(self) -> None:
        """Remove what a killed stack left. A copy of a data folder names a live stack's sockets."""
        facts = self.announced()
        runtime = Path(facts.get("runtime", ""))
        if facts.get("folder") == str(self.path) and runtime.name.startswith(_RUNTIME_PREFIX):
            if _is_held(runtime):  # Someone took the file `lock` for stale, and deleted it.
                raise self._in_use()
            shutil.rmtree(runtime, ignore_errors=True)
        self._running.unlink(missing_ok=True)


def _is_held(runtime: Path) -> bool:
    try:
        with _held(runtime, fcntl.LOCK_EX | fcntl.LOCK_NB):
            return False
    except OSError as error:
        return isinstance(error, BlockingIOError)


@contextmanager
def _held(folder: Path | str, how: int) -> Iterator[None]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, how)
        yield
    finally:
        os.close(handle)


@contextmanager
def runtime_folder() -> Iterator[Path]:
    """Short, as a socket's path has at most about 100 bytes; so /tmp comes before TMPDIR."""
    parent = "/tmp" if os.access("/tmp", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(prefix=_RUNTIME_PREFIX, dir=parent) as name,
        _held(name, fcntl.LOCK_SH),  # Also tells systemd-tmpfiles not to age the files.
    ):
        yield Path(name)
