"""A real nginx that serves a service under a prefix, as docs/operations/running.md says to."""

import re
import shutil
import signal
import socket
from contextlib import contextmanager

import pytest

from tests.reliability.servers import background
from tests.stack import EXAMPLES, eventually, free_port

PREFIX = "/elsewise"
_MANUAL = (EXAMPLES.parent / "docs/operations/running.md").read_text()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, upstream):
    """Yields the URL of the prefix."""
    if not (program := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")):
        pytest.skip("needs nginx")
    port, location = free_port(), re.search(r"```nginx\n(.*?)```", _MANUAL, re.DOTALL)[1]
    location = location.replace("http://127.0.0.1:8000", upstream)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log nginx.log; {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port}; {location} }}
        }}""")
    with background([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"], signal.SIGTERM):
        eventually(lambda: _listens(port))
        yield f"http://127.0.0.1:{port}{PREFIX}"
