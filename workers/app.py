"""The Celery application. It only carries job ids to pool children; the lease owns retries."""

import logging
import math
import os
import socket
import threading
import warnings

from billiard.sharedctypes import RawValue
from billiard.util import get_logger
from celery import signals
from celery.exceptions import SecurityWarning

from elsewise_launcher import end_start_up
from service.settings import Settings
from service.store.broker import celery_app
from workers import child
from workers.lease import Drain
from workers.presence import Presence

log = logging.getLogger(__name__)


def run_worker(settings: Settings, queue_names: list[str], concurrency: int) -> int:
    app = celery_app(settings)
    app.conf.update(
        include=[child.__name__],
        # The configuration is what reaches a child, however that is started.
        drain_deadline=RawValue("d", math.inf),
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
    drain = Drain(app.conf.drain_deadline)
    presence = Presence(settings, queue_names)

    def say_ready() -> None:
        presence.announced.wait()
        log.info("worker ready", extra={"queues": queue_names, "concurrency": concurrency})

    signals.worker_ready.connect(
        lambda **_: threading.Thread(target=say_ready, daemon=True).start(), weak=False
    )
    signals.worker_shutting_down.connect(
        lambda **_: drain.begin(settings.drain_seconds), weak=False
    )
    presence.start()
    get_logger().propagate = True  # Or the pool reports a child's end in a line that is not JSON.
    # Celery's warning about root concerns pickled messages, which are refused here.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    end_start_up()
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
