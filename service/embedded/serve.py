"""`elsewise serve`: the whole service on one machine."""

import logging
import os
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

from service.embedded.commands import elsewise_command, worker_command
from service.embedded.folder import DataFolder, runtime_folder
from service.embedded.network import is_loopback, listen, url_of
from service.embedded.postgres import EmbeddedPostgres
from service.embedded.process import Supervised, stop_all, tied_to_parent
from service.embedded.valkey import EmbeddedValkey
from service.settings import Settings, SetupError
from service.store.broker_url import broker_url

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
# A first job needs no scheduler, whose start would slow it.
THROWAWAY_SCHEDULER_DELAY = 10

Commands = dict[str, list[str]]

log = logging.getLogger(__name__)


def serve(
    settings: Settings, host: str, port: int, folder: DataFolder, workers: int, throwaway: bool
) -> None:
    """A `throwaway` service has one user and no past, so it takes the quickest way up."""
    signals: list[int] = []
    for stop_signal in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if stop_signal != signal.SIGHUP or signal.getsignal(stop_signal) != signal.SIG_IGN:  # nohup
            signal.signal(stop_signal, lambda number, _: signals.append(number))
    # Held here, the port stays ours, and requests wait, while a dead API is started again.
    with listen(host, port) as listener, ExitStack() as servers, ExitStack() as roles:
        environment = os.environ | _access_rules(settings, host, listener)
        postgres = None
        if not settings.database_url:
            runtime = servers.enter_context(folder.locked(patience_seconds=3))
            postgres = EmbeddedPostgres(folder, runtime, durable=not throwaway)
            environment |= {
                "ELSEWISE_DATABASE_URL": postgres.url,
                "ELSEWISE_DATA_DIR": str(folder.path),
            }
        children = _start_broker(servers, settings, folder, environment)
        # A throwaway service's jobs end with it, so its roles have nothing to hand back.
        stop_signal = signal.SIGKILL if throwaway else signal.SIGTERM
        start = partial(_start_roles, roles, settings, listener, environment, stop_signal)
        first, rest = _commands(listener, workers, throwaway)
        children += start(first)
        children += _start_database(servers, settings, folder, postgres)
        rest_at = time.monotonic() + (THROWAWAY_SCHEDULER_DELAY if throwaway else 0)
        url, ready = url_of(listener), False
        while not signals:
            if rest and time.monotonic() >= rest_at:
                children, rest = children + start(rest), {}
            # Connections that are open go on working, so no probe would show this.
            if folder.runtime and not folder.runtime.exists():
                raise SetupError(
                    f"{folder.runtime} was deleted, and held the service's sockets. The data are "
                    "whole. Start the service again."
                )
            for child in children:
                child.revive()
                if child.keeps_failing:
                    raise SetupError(f"The {child.name} keeps failing; its error is above.")
            if not ready and (ready := _is_ready(url)):
                print(f"Elsewise is ready at {url} (API docs: {url}/docs)", flush=True)
            time.sleep(0.1 if ready else 0.02)
        log.info("stopping")


def _access_rules(settings: Settings, host: str, listener: socket.socket) -> dict[str, str]:
    if not is_loopback(listener):
        return {}
    own_names = (*LOOPBACK_NAMES, host, listener.getsockname()[0])
    return {
        "ELSEWISE_AUTH": settings.auth or "until_first_key",
        "ELSEWISE_ALLOWED_HOSTS": ",".join((*own_names, *settings.allowed_hosts)),
    }


def _start_broker(
    stack: ExitStack, settings: Settings, folder: DataFolder, environment: dict[str, str]
) -> list[Supervised]:
    if settings.broker_url:
        broker_url(settings)
        return []
    valkey = EmbeddedValkey(folder.runtime or stack.enter_context(runtime_folder()))
    environment["ELSEWISE_BROKER_URL"] = valkey.url
    return [stack.enter_context(valkey.running())]


def _start_database(
    stack: ExitStack, settings: Settings, folder: DataFolder, postgres: EmbeddedPostgres | None
) -> list[Supervised]:
    servers = [stack.enter_context(postgres.running())] if postgres else []
    # Imported only now, so that the roles of a throwaway service start that much sooner.
    from service.store.database import database_url, open_database
    from service.store.leases import expire_all
    from service.store.migrating import migrate

    engine = open_database(postgres.url if postgres else database_url(settings))
    migrate(engine)
    if postgres:
        # Jobs left running by a killed stack need not wait out their leases.
        with engine.connect() as connection:
            expire_all(connection)
        folder.announce(database_url=postgres.url)
        log.info("data folder: %s", folder.path)
    engine.dispose()
    return servers


def _commands(listener: socket.socket, workers: int, throwaway: bool) -> tuple[Commands, Commands]:
    """The roles that start beside the database, and those that wait for its migration."""
    roles = {
        "api": elsewise_command("api", "--fd", str(listener.fileno())),
        "worker": worker_command("short,long", workers, lazy=throwaway),
    }
    scheduler = elsewise_command("scheduler")
    if throwaway:
        return roles, {"scheduler": scheduler}
    # The short worker is the slot that long jobs cannot take.
    return {}, roles | {"short worker": worker_command("short", 1), "scheduler": scheduler}


def _start_roles(
    stack: ExitStack,
    settings: Settings,
    listener: socket.socket,
    environment: dict[str, str],
    stop_signal: signal.Signals,
    commands: Commands,
) -> list[Supervised]:
    roles: list[Supervised] = []
    stack.callback(stop_all, roles, settings.drain_seconds + 10)
    stack.callback(listener.close)
    for name, command in commands.items():
        inherited = [listener.fileno()] if name == "api" else []
        spawn = partial(_spawn_role, command, environment, inherited)
        roles.append(Supervised(name, spawn, stop_signal))
    return roles


def _spawn_role(
    command: list[str], environment: dict[str, str], inherited: list[int]
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.DEVNULL,
        pass_fds=inherited,
        **tied_to_parent(signal.SIGKILL),
    )


def _is_ready(url: str) -> bool:
    connection = HTTPConnection(urlsplit(url).netloc, timeout=0.5)
    try:
        with suppress(OSError, HTTPException):
            connection.request("GET", "/readyz")
            return connection.getresponse().status < 500
        return False
    finally:
        connection.close()
