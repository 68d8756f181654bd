"""The commands that run the service: all of it, or one role."""

import os
import socket
from enum import StrEnum
from typing import Annotated

import typer

from service.cli.administration import DataDir, outages_explained
from service.embedded.commands import worker_command
from service.embedded.cores import usable_cores
from service.embedded.network import listen
from service.logs import configure_logging
from service.settings import Settings, get_settings, warn_of_misspelt_settings
from service.store.broker_url import broker_url

Host = Annotated[str, typer.Option(help="The address to listen on. Any but loopback needs keys.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")]
Slots = Annotated[
    int | None,
    typer.Option(
        "--workers",
        "--concurrency",
        min=1,
        max=256,
        help="Jobs at once.",
        show_default="one a core",
    ),
]


class Device(StrEnum):
    CPU = "cpu"
    GPU = "gpu"


def _begin(role: str) -> Settings:
    """For a role on external servers."""
    settings = get_settings()
    settings.required_url("database_url")
    broker_url(settings)
    configure_logging(role, settings.log_level)
    warn_of_misspelt_settings()
    if role != "worker":  # That checks in its own process, which loads the driver anyway.
        from service.store.readiness import check_at_start

        with outages_explained():
            check_at_start(settings)
    return settings


def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: DataDir = None,
    workers: Slots = None,
    throwaway: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Run everything on this machine, with one more slot that is kept for short jobs."""
    from service.embedded.database import chosen_folder, ignore_other_servers
    from service.embedded.serve import serve as run_stack

    settings = get_settings()
    configure_logging("serve", settings.log_level)
    warn_of_misspelt_settings()
    ignore_other_servers(settings)
    with outages_explained():
        run_stack(
            settings,
            host,
            port,
            chosen_folder(settings, data_dir),
            workers or min(usable_cores(), 32),
            throwaway,
        )


def api(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Port = 8000,
    fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the HTTP API on ELSEWISE_DATABASE_URL and ELSEWISE_BROKER_URL. It needs keys."""
    _begin("api")
    from service.api.server import serve_api

    serve_api(listen(host, port) if fd is None else socket.socket(fileno=fd))


def worker(
    workers: Slots = None,
    device: Annotated[Device, typer.Option(help="gpu serves the GPU queue alone.")] = Device.CPU,
    queues: Annotated[
        str, typer.Option(help="For a CPU worker: short, long or both.")
    ] = "short,long",
) -> None:
    """Run jobs."""
    if not set(queues.split(",")) <= {"short", "long"}:
        raise typer.BadParameter("use short, long or short,long", param_hint="--queues")
    _begin("worker")
    if device is Device.GPU:
        command = worker_command("gpu", workers or 1, device)
    else:
        command = worker_command(queues, workers or usable_cores())
    os.execv(command[0], command)


def scheduler() -> None:
    """Requeue lost jobs, fire schedules and send webhooks. Several may run at once."""
    settings = _begin("scheduler")
    from service.scheduler.main import run_scheduler

    run_scheduler(settings)


def migrate(
    force: Annotated[
        bool, typer.Option("--force", help="Even while an earlier release's roles are running.")
    ] = False,
) -> None:
    """Bring the database at ELSEWISE_DATABASE_URL to this release's schema."""
    from service.store import migrating
    from service.store.database import database_url, open_database

    with outages_explained():
        migrating.migrate(open_database(database_url(get_settings())), force)
    print("The database is up to date.")
