"""A whole stack that lasts for one command."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from service.embedded.commands import elsewise_command
from service.embedded.process import tied_to_parent
from service.settings import SetupError

# A throwaway stack must never reach a deployment that the environment points at.
_DEPLOYMENT_SETTINGS = ("ELSEWISE_DATABASE_URL", "ELSEWISE_BROKER_URL", "ELSEWISE_AUTH")


def ready_url(server: subprocess.Popen[bytes]) -> str | None:
    """Wait for `serve` to print its address. None if it ends first."""
    words = server.stdout.readline().decode().split() if server.stdout else []
    return next((word for word in words if word.startswith("http://")), None)


@contextmanager
def throwaway_stack(meanwhile: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Call `meanwhile` while it starts, and yield its URL. Afterwards nothing of it is left."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name.upper().removesuffix("_FILE") not in _DEPLOYMENT_SETTINGS
    }
    with tempfile.TemporaryDirectory(prefix="elsewise-") as name:
        log_path = Path(name) / "log"
        with log_path.open("wb") as log:
            server = subprocess.Popen(
                elsewise_command(
                    "serve", "--port", "0", "--workers", "1", "--data-dir", name, "--throwaway"
                ),
                env=environment | {"TMPDIR": name},
                stdout=subprocess.PIPE,
                stderr=log,
                **tied_to_parent(signal.SIGTERM),
            )
        url = None
        with server:
            try:
                meanwhile()
                if url := ready_url(server):
                    yield url
            finally:
                server.terminate()
                # Its log is about to be deleted, and says more than a refused connection does.
                if (status := server.wait()) > 0 or (status and url):
                    raise SetupError(f"The service stopped:\n{_last_words(log_path)}") from None
            if not url:
                raise SetupError(f"The service did not start:\n{_last_words(log_path)}")


def _last_words(log_path: Path) -> str:
    """Without the lines of a service that is going about its work."""
    lines = log_path.read_text(errors="replace").splitlines()
    return "\n".join(line for line in lines if '"level": "info"' not in line)[-2000:]
