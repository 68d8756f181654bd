"""Shows that a worker is alive. It has a thread, since Celery's timer stops with the broker."""

import logging
import os
import threading
import time
from collections.abc import Sequence

from service.settings import Settings
from service.store import queues
from service.store.database import driver_error
from service.store.outages import WrongSchema
from service.store.readiness import open_for_role
from service.store.statistics import mark_worker

LONGEST_PAUSE_SECONDS = 10

log = logging.getLogger(__name__)


class Presence:
    def __init__(self, settings: Settings, queue_names: Sequence[str]) -> None:
        self._settings, self._queue_names = settings, queue_names
        self._engine = open_for_role(settings, "worker", pool_size=1)
        self.announced = threading.Event()
        """Set once the database has been reached, with the right schema."""

    def start(self) -> None:
        # A child forked in the middle of a call would inherit the locks that the call holds.
        busy = threading.Lock()
        os.register_at_fork(
            before=busy.acquire, after_in_parent=busy.release, after_in_child=busy.release
        )

        def repeat() -> None:
            while True:
                pause = min(self._settings.lease_seconds / 3, LONGEST_PAUSE_SECONDS)
                time.sleep(pause if self.announced.is_set() else min(pause, 1))
                with busy:
                    self._announce()

        self._announce()
        threading.Thread(target=repeat, daemon=True).start()

    def _announce(self) -> None:
        try:
            with self._engine.connect() as connection:
                mark_worker(connection, self._queue_names)
                if "gpu" in self._queue_names:
                    queues.mark_gpu_served(connection, self._settings.lease_seconds)
            self.announced.set()
        except Exception as error:
            log.warning("could not announce this worker: %s", driver_error(error))
            if isinstance(driver_error(error), WrongSchema):
                return  # A worker outlives an outage, but on this schema it is not healthy.
        try:
            if self._settings.heartbeat_file:
                self._settings.heartbeat_file.touch()
        except OSError as error:
            log.warning("could not touch ELSEWISE_HEARTBEAT_FILE: %s", error)
