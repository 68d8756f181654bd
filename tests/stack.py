"""Starts the real service for tests and benchmarks, and talks to it over HTTP."""

import os
import signal
import socket
import ssl
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil

from service.embedded.commands import elsewise_command
from service.embedded.folder import DataFolder
from service.embedded.process import tied_to_parent
from service.embedded.throwaway import ready_url

_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Spares each client the loading of certificates.
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PROP99_PANEL = {
    "unit": "state",
    "time": "year",
    "outcome": "cigsale",
    "treated": {"California": 1989},
}


def prop99_request(method="tasc", **fields):
    """A job on the dataset `prop99`, which every started Service has."""
    return {
        "data": {"dataset": "prop99"},
        "panel": PROP99_PANEL,
        "estimator": {"method": method},
        **fields,
    }


def slow_request(**fields):
    """A job for the long queue that takes a second or two, and reports progress."""
    estimator = {"method": "tasc", "dimension": 8, "iterations": 1000, "restarts": 15}
    return prop99_request(estimator=estimator, **fields)


def endless_request(**fields):
    """A job that runs for many minutes unless it is stopped."""
    estimator = slow_request()["estimator"] | {"fit": "full", "iterations": 5000, "restarts": 100}
    return prop99_request(estimator=estimator, **fields)


def eventually(condition, seconds=180):
    """Poll until `condition()` is truthy, and return it. The limit only ends a hung test."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < seconds, f"not true within {seconds} s"
        # Asking takes processor time from the work that is awaited, so a long wait asks less often.
        time.sleep(min(0.05 + waited / 20, 0.2))
    return value


def contains(now, then):
    """Answers may gain fields, and nothing else may change."""
    if isinstance(then, dict):
        return all(key in now and contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


def environment_with(**settings):
    """This process's environment with only these ELSEWISE_* settings."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("ELSEWISE_", "NUMBA_CACHE_DIR")) or name == "ELSEWISE_CACHE_DIR"
    }
    return kept | {f"ELSEWISE_{name.upper()}": str(value) for name, value in settings.items()}


def run_command(*arguments, **settings):
    """Run `elsewise ARGUMENTS` to its end."""
    return subprocess.run(
        elsewise_command(*map(str, arguments)),
        env=environment_with(**settings),
        capture_output=True,
        text=True,
        timeout=300,
    )


@contextmanager
def running_role(log_path, *arguments, **settings):
    """`elsewise ARGUMENTS` in the background; yields the process."""
    with log_path.open("ab") as log:
        process = subprocess.Popen(
            elsewise_command(*map(str, arguments)),
            env=environment_with(**settings),
            stdout=subprocess.DEVNULL,
            stderr=log,
            **tied_to_parent(signal.SIGKILL),
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Api(httpx.Client):
    def __init__(self, url, key=None):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(
            base_url=url, headers=headers, timeout=120, trust_env=False, verify=_NO_TLS
        )

    def upload(self, name, content, **options):
        """`content` is a path, bytes or text. Returns the dataset."""
        content = content.read_bytes() if isinstance(content, Path) else content
        response = self.put(f"/v1/datasets/{name}", content=content, params=options)
        assert response.status_code in (200, 201), response.text
        return response.json()

    def submit(self, request):
        """Returns the job, without waiting."""
        response = self.post("/v1/jobs", json=request)
        assert response.status_code == 202, response.text
        return response.json()

    def job(self, job):
        """The job as it is now."""
        return self.get(job["links"]["self"]).raise_for_status().json()

    def started(self, job, attempt=1):
        """The job once a worker is estimating it."""

        def under_way():
            now = self.job(job)
            assert not now["finished_at"], now
            return now["attempts"] == attempt and now["progress"]["stage"] != "queued" and now

        return eventually(under_way)

    def wait(self, job):
        """The job once it has ended."""
        for _ in range(20):
            response = self.get(job["links"]["self"], headers={"Prefer": "wait=30"})
            job = response.raise_for_status().json()
            if job["finished_at"]:
                return job
        raise AssertionError(f"the job never ended: {job}")

    def finish(self, request):
        """Submit, wait, and return the job, which must succeed."""
        job = self.wait(self.submit(request))
        assert job["status"] == "succeeded", job["error"]
        return job

    def result(self, job):
        return self.get(job["links"]["result"]).raise_for_status().json()

    def parameters(self, job):
        return self.get(job["links"]["parameters"]).raise_for_status().json()

    def run(self, request):
        """Submit, wait, and return the result."""
        return self.result(self.finish(request))

    def refusal(self, request):
        """The problem for a request that must get a 422."""
        response = self.post("/v1/jobs", json=request)
        assert response.status_code == 422, response.text
        return response.json()


class Service:
    """`elsewise serve` on a free port. Other keywords are settings: lease_seconds=2.

    A `quick` one starts as a throwaway service does: with no slot kept for short jobs.
    """

    def __init__(self, folder, workers=2, host="127.0.0.1", quick=False, **settings):
        self.data_dir = Path(folder) / "data"
        self.log_path = Path(folder) / "serve.log"
        self.settings = settings
        self._options = ["--host", host, "--workers", str(workers)]
        if not {"database_url", "database_url_file"} & settings.keys():
            self._options += ["--data-dir", self.data_dir]
        self._options += ["--throwaway"] * quick
        self._port = 0

    def __enter__(self):
        self.start()
        try:
            self.api.put("/v1/datasets/prop99", content=(EXAMPLES / "prop99.csv").read_bytes())
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """A second start keeps the port and the data."""
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                elsewise_command("serve", "--port", str(self._port), *map(str, self._options)),
                env=environment_with(**self.settings),
                stdout=subprocess.PIPE,
                stderr=log,
                **tied_to_parent(signal.SIGTERM),
            )
        with self.process.stdout:
            self.url = ready_url(self.process)
        assert self.url, self.log()
        self._port = httpx.URL(self.url).port
        self.api = Api(self.url)

    def stop(self):
        """Returns the exit status."""
        self.api.close()
        self.process.terminate()
        return self.process.wait(90)

    def restart(self):
        self.stop()
        self.start()

    def log(self):
        return self.log_path.read_text()

    @property
    def database_url(self):
        return DataFolder(self.data_dir).announced()["database_url"]

    def extra_role(self, *arguments):
        """One more role on this service's own Postgres and Valkey."""
        urls = {
            name: self.child("api").environ()[f"ELSEWISE_{name.upper()}"]
            for name in ("database_url", "broker_url")
        }
        return running_role(self.log_path, *arguments, **self.settings, **urls)

    def create_key(self, tenant):
        finished = run_command("keys", "create", "--tenant", tenant, "--data-dir", self.data_dir)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout.removesuffix("\n")

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def child(self, role):
        """postgres, valkey, api, scheduler, worker or short worker; None while it is down."""
        for child in psutil.Process(self.process.pid).children():
            try:
                name, words = child.name(), child.cmdline()
            except psutil.Error:
                continue
            if "worker" in words:
                name = "short worker" if "short" in words else "worker"
            if words and (name.startswith(role) or words[4:5] == [role]):
                return child
        return None
