"""Proxies: a real nginx, set up as docs/operations/running.md says, and one that has accidents."""

import re
import shutil
import signal
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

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


def relay(api):
    """Passes calls on, and of the answer's headers only those in `passed`, with weakened ETags.

    `accidents` maps a method, or a path's last part, to the handler of its next call. That gets a
    function that passes the call on, and returns a status, headers and a body, or None to hang up.
    """

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            sent = api.request(self.command, self.path, content=self.body, headers=self.asked)
            headers = {name: sent.headers[name] for name in proxy.passed if name in sent.headers}
            if "ETag" in headers:
                headers["ETag"] = "W/" + headers["ETag"].removeprefix("W/")
            return sent.status_code, headers, sent.content

        def answer(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.asked = {name: value for name, value in self.headers.items() if name != "Host"}
            key = self.command if self.command in proxy.accidents else self.path.split("/")[-1]
            accident = proxy.accidents.pop(key, lambda forward: forward())
            if answer := accident(self.forward):
                status, headers, body = answer
                self.send_response(status)
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_PUT = do_POST = do_DELETE = answer

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.url = f"http://127.0.0.1:{proxy.server_port}"
        proxy.accidents, proxy.passed = {}, ["Content-Type", "ETag"]
        threading.Thread(target=proxy.serve_forever, args=[0.01]).start()
        yield proxy
        proxy.shutdown()


def lose_answer(forward):
    forward()


def be_down(_):
    return 503, {}, b""


def ask_to_sign_in(_):
    return 200, {"Content-Type": "text/html"}, b"<!DOCTYPE html><title>Sign in to Elsewise</title>"
