"""A throwaway service, in processes of its own."""

import os
import subprocess

from elsewise._calls import encoded
from elsewise._clients import Client
from elsewise._errors import ElsewiseError
from elsewise._result import Result


def local() -> Client:
    """A client of a service that lasts until the client is closed, or this program ends."""
    return _LocalClient()


class _LocalClient(Client):
    def __init__(self) -> None:
        self._owner = os.getpid()
        # In a session of its own, Ctrl-C cancels a job and leaves the service running.
        self._keeper = subprocess.Popen(
            _command("serve"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        assert self._keeper.stdout
        try:
            url = self._keeper.stdout.readline().strip()
        except BaseException:
            self._keeper.terminate()
            self._stop()
            raise
        if not url:
            raise ElsewiseError(self._stop())
        super().__init__(url, key="")

    def close(self) -> None:
        super().close()
        self.jobs._draw_locally = _draw
        # A forked process only borrows the service.
        if self._owner == os.getpid() and self._keeper.returncode is None:
            self._stop()

    def _stop(self) -> str:
        """Have the keeper stop the service, and return its complaints."""
        # Closing its input is not enough: a forked process holds the pipe open.
        return self._keeper.communicate("stop\n")[1]


def _draw(result: Result, path: str) -> bytes:
    documents = encoded({"job": result.job.raw, "result": result.raw, "path": path})
    drawn = subprocess.run(_command("draw"), input=documents, capture_output=True)
    if drawn.returncode:
        raise ElsewiseError(f"{path} could not be drawn: {drawn.stderr.decode()[-2000:]}")
    return drawn.stdout


def _command(task: str) -> list[str]:
    try:
        from elsewise_launcher import module_command
    except ImportError:
        raise ElsewiseError(
            "elsewise.local() needs the whole service, and only the client is installed. Install "
            "the distribution `elsewise`, or connect to a service with elsewise.Client(url)."
        ) from None
    return module_command("service.cli.local", task)
