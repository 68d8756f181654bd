"""The soak's writers: Python clients that upload and append through a proxy that loses answers."""

import csv
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

import elsewise
from tests.stack import eventually

APPENDERS, APPENDS_EACH = 3, 5
LOST_SHARE = 0.3


class LossyProxy(ThreadingHTTPServer):
    """Passes every write on, but answers some with a late 504, so that the client repeats them."""

    def __init__(self, upstream: str) -> None:
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream, self.chooser = httpx.Client(base_url=upstream, timeout=60), random.Random(0)
        self.lost: list[str] = []


class _Relay(BaseHTTPRequestHandler):
    server: LossyProxy

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        headers = {name: value for name, value in self.headers.items() if name != "Host"}
        status, content = 502, b""
        with suppress(httpx.TransportError):
            answer = self.server.upstream.request(
                self.command, self.path, content=body, headers=headers
            )
            status, content = answer.status_code, answer.content
        if status < 300 and self.server.chooser.random() < LOST_SHARE:
            self.server.lost.append(self.command)
            time.sleep(0.5)  # Other writes come between this one and its repeat.
            status, content = 504, b""
        self.send_response_only(status)
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_POST = relay


def fill(writer: elsewise.Client, direct: elsewise.Client, name: str) -> list[str]:
    """Upload one row while others wait to append theirs, and return the rows that were sent."""

    def exists() -> bool:
        return any(dataset.name == name for dataset in direct.datasets.list())

    def append(appender: int) -> list[str]:
        eventually(exists, 120)
        rows = [f"row{appender}_{number}" for number in range(APPENDS_EACH)]
        for row in rows:
            made = writer.datasets.append(name, f"row,y\n{row},1\n".encode())
            # The version before may be one whose write has yet to be repeated.
            with suppress(elsewise.NotFound):
                direct.datasets.delete(name, version=made.version - 1)
        return rows

    with ThreadPoolExecutor(APPENDERS) as pool:
        appended = pool.map(append, range(APPENDERS))
        writer.datasets.upload(name, b"row,y\nfirst,1\n")
        return ["first", *(row for rows in appended for row in rows)]


def write_rows(url: str, folder: Path, done: threading.Event) -> Counter[str]:
    """Fill one dataset after another until `done`, and count what became of the rows."""
    counts: Counter[str] = Counter()
    with (
        LossyProxy(url) as proxy,
        elsewise.Client(f"http://127.0.0.1:{proxy.server_port}", retry_seconds=120) as writer,
        elsewise.Client(url, retry_seconds=120) as direct,
    ):
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        while not done.is_set():
            name = f"rows{counts['sent']}"
            sent = Counter(fill(writer, direct, name))
            with direct.datasets.download(name, folder / "rows.csv").open() as file:
                stored = Counter(row for row, _ in list(csv.reader(file))[1:])
            lost, doubled = sent - stored, stored - sent
            counts.update(sent=sent.total(), lost=lost.total(), doubled=doubled.total())
        proxy.shutdown()
    return counts + Counter(proxy.lost)
