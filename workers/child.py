"""What runs in a process of the pool, whether it was forked or, as on macOS, started afresh."""

from functools import cache
from uuid import UUID

from billiard import get_start_method
from celery import current_app, shared_task, signals
from sqlalchemy import Engine

from service.logs import configure_logging
from service.settings import get_settings
from service.store.broker import TASK_NAME
from service.store.readiness import open_for_role
from workers.environment import cache_folder
from workers.lease import Drain
from workers.task import run_job
from workers.warm_up import warm_up


@cache
def _engine() -> Engine:
    """Made on first use, so that no connection crosses a fork."""
    return open_for_role(get_settings(), "worker")


def _run(job_id: str) -> None:
    run_job(_engine(), get_settings(), Drain(current_app.conf.drain_deadline), UUID(job_id))


def _begin(**_: object) -> None:
    if get_start_method() != "fork":
        configure_logging("worker", get_settings().log_level)
        warm_up(cache_folder(get_settings()))


def _leave_logging_alone(**_: object) -> None:
    """Any receiver keeps Celery from setting up its own."""


shared_task(name=TASK_NAME)(_run)
signals.worker_process_init.connect(_begin)
signals.setup_logging.connect(_leave_logging_alone)
