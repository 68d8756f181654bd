"""The scheduler's process. Each duty has a thread, so that a slow one holds up no other."""

import asyncio
import logging
import signal
import threading
from collections.abc import Callable

from sqlalchemy import Engine

from elsewise_launcher import end_start_up
from service.scheduler.firing import fire_due
from service.scheduler.recovery import NEGLECT_SECONDS, recover_jobs, republish, warn_of_neglect
from service.scheduler.webhooks import WebhookSender
from service.settings import Settings
from service.store.broker import Publisher
from service.store.database import OUTAGES, database_now, driver_error
from service.store.datasets import delete_expired_datasets
from service.store.readiness import is_usable, open_for_role
from service.store.retention import delete_expired

log = logging.getLogger(__name__)


def _repeat(duty: Callable[[], None], seconds: float, stopping: threading.Event) -> None:
    while not stopping.is_set():
        try:
            duty()
        except OUTAGES as error:
            log.warning("the database is out of reach: %s", driver_error(error))
        except Exception:
            log.exception("a duty failed")
        stopping.wait(seconds)


def _recover(engine: Engine, settings: Settings) -> None:
    recover_jobs(engine)
    if settings.heartbeat_file:
        settings.heartbeat_file.touch()


def _apply_retention(engine: Engine, days: float | None) -> None:
    while days and delete_expired(engine, days):
        pass


def run_scheduler(settings: Settings) -> None:
    engine = open_for_role(settings, "scheduler", pool_size=6)
    publisher = Publisher(settings)
    stopping = threading.Event()
    for stop_signal in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop_signal, lambda *_: stopping.set())
    while not is_usable(engine):
        if stopping.wait(1):
            return
    duties: list[tuple[Callable[[], None], float]] = [
        (lambda: _recover(engine, settings), 0.5),
        (lambda: republish(engine, publisher), 0.5),
        (lambda: warn_of_neglect(engine), NEGLECT_SECONDS),
        (lambda: fire_due(engine, settings, publisher, database_now(engine)), 0.5),
        (lambda: delete_expired_datasets(engine), 1),
        (lambda: _apply_retention(engine, settings.retention_days), 10),
    ]
    # Daemons: every duty is a series of transactions, and may be cut off anywhere.
    for duty, seconds in duties:
        threading.Thread(target=_repeat, args=(duty, seconds, stopping), daemon=True).start()
    end_start_up()
    log.info("scheduler ready")
    asyncio.run(WebhookSender(engine, settings).run(stopping))
