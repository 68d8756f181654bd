"""The Celery application. It only carries job ids to pool children; the lease owns retries."""

import gc
import logging
import os
import socket
import warnings
from typing import Any
from uuid import UUID

from celery import signals
from celery.exceptions import SecurityWarning

from service.settings import Settings
from service.store import queues
from service.store.broker import TASK_NAME, celery_app
from service.store.database import database_url, driver_error, open_database
from workers.lease import Drain
from workers.task import run_job

log = logging.getLogger(__name__)


def run_worker(settings: Settings, queue_names: list[str], concurrency: int) -> int:
    app = celery_app(settings)
    app.conf.update(
        # Late acks would run for ever a job that kills its worker, and repeat long jobs.
        task_acks_late=False,
        # A prefetched job would wait behind a long one, or be stranded with a dead worker.
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=1,
        broker_transport_options={"ack_emulation": False, "socket_connect_timeout": 3},
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        worker_proc_alive_timeout=60,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_enable_prefetch_count_reduction=False,
        worker_max_memory_per_child=2 * 1024 * 1024,  # KiB kept after a job; then it is replaced.
    )
    engine = open_database(database_url(settings))
    drain = Drain()

    def run(job_id: str) -> None:
        run_job(engine, settings, drain, UUID(job_id))

    def announce_gpu() -> None:
        try:
            with engine.connect() as connection:
                queues.mark_gpu_served(connection, settings.lease_seconds)
        except Exception as error:
            log.warning("could not announce the GPU queue: %s", driver_error(error))

    def on_ready(sender: Any, **_: object) -> None:
        if "gpu" in queue_names:
            announce_gpu()
            sender.timer.call_repeatedly(settings.lease_seconds / 3, announce_gpu)
        if settings.heartbeat_file:
            settings.heartbeat_file.touch()
            sender.timer.call_repeatedly(10, settings.heartbeat_file.touch)
        log.info("worker ready", extra={"queues": queue_names, "concurrency": concurrency})

    app.task(name=TASK_NAME)(run)
    for signal, receiver in (
        (signals.setup_logging, lambda **_: None),  # Any receiver keeps Celery off our logging.
        (signals.worker_process_init, lambda **_: engine.dispose(close=False)),
        (signals.worker_ready, on_ready),
        (signals.worker_shutting_down, lambda **_: drain.begin(settings.drain_seconds)),
    ):
        signal.connect(receiver, weak=False)

    # Celery's warning about root concerns pickled messages, which are refused here.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    gc.freeze()
    worker = app.Worker(
        hostname=f"elsewise-{os.getpid()}@{socket.gethostname()}",
        queues=queue_names,
        concurrency=concurrency,
        pool_cls="prefork",
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    worker.start()
    return int(worker.exitcode or 0)
