"""What can be made from a stored result, and the process that makes it.

Drawing holds the interpreter for seconds, so the API starts this module as a child and sends it
orders. The child keeps what it has made in the store.
"""

import logging
import os
import pickle
import select
import signal
import sys
from typing import Literal, NamedTuple
from uuid import UUID

import psutil
from pydantic_core import from_json, to_json
from sqlalchemy import Engine

from elsewise_launcher import end_start_up
from service.logs import configure_logging
from service.reports.spreadsheet import result_csv
from service.schemas.problems import ProblemError
from service.schemas.reports import ChartFormat
from service.schemas.results.common import VERSION
from service.schemas.results.union import RESULT
from service.settings import MB, get_settings
from service.store import documents, jobs
from service.store.database import database_url, open_database
from service.store.outages import driver_error, outage_problem

IDLE_SECONDS = 600
LONGEST_SECONDS = 1800
# A child that one large result has grown past this gives its memory back by ending.
MOST_BYTES = 1024 * MB

Kind = Literal["brief", "csv", "report", "charts", "chart", "schedule_report", "schedule_chart"]

log = logging.getLogger("service.api.orders")


class Order(NamedTuple):
    tenant: str
    job_id: UUID
    """The job that it is kept with."""
    kind: Kind
    subject: str = ""
    """The name of a chart or a schedule."""
    form: ChartFormat = "svg"
    state: str = ""
    """Whatever else the content depends on."""

    @property
    def name(self) -> str:
        return f"{self.kind}/{self.subject}.{self.form}"

    @property
    def tag(self) -> str:
        return f"{VERSION} {get_settings().root_path} {self.state}"


def fulfil(engine: Engine, order: Order) -> documents.Document:
    made = _tabulate(engine, order) if order.kind in ("brief", "csv") else _draw(engine, order)
    return documents.keep(engine, order.tenant, order.job_id, order.name, order.tag, made)


def _tabulate(engine: Engine, order: Order) -> bytes:
    stored = jobs.get_output(engine, order.tenant, order.job_id, "result")
    if order.kind == "csv":
        return result_csv(RESULT.validate_json(stored))
    result = from_json(stored)
    return to_json(result | {"placebos": []}) if "placebos" in result else stored


def _draw(engine: Engine, order: Order) -> bytes:
    from service.reports.documents import Documents  # Loads Matplotlib, which the API never does.

    own = Documents(engine, order.tenant)
    match order.kind:
        case "report":
            return own.job_report(order.job_id).encode()
        case "charts":
            return own.job_charts(order.job_id).model_dump_json().encode()
        case "chart":
            return own.job_chart(order.job_id, order.subject, order.form)
        case "schedule_report":
            return own.schedule_report(order.subject).encode()
        case _:
            return own.schedule_chart(order.subject, order.form)


def _answer(engine: Engine, order: Order) -> documents.Document | BaseException:
    try:
        return fulfil(engine, order)
    except ProblemError as refusal:
        return refusal
    except Exception as error:
        if outage_problem(error, get_settings().data_dir):
            return driver_error(error)  # The API tells its client what kind it is.
        log.exception("could not draw", extra={"job_id": order.job_id})
        return ProblemError(f"The fault is ours. The log has it as job {order.job_id}.")


def _serve() -> None:
    """Until the API closes the pipe, or has no more use for this process."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.nice(10)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not pass for an answer.
    settings = get_settings()
    configure_logging("drawer", settings.log_level)
    engine = open_database(database_url(settings), pool_size=1)
    end_start_up()
    while select.select([0], [], [], IDLE_SECONDS)[0] and sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        signal.alarm(LONGEST_SECONDS)
        pickle.dump(_answer(engine, pickle.load(sys.stdin.buffer)), answers)
        answers.flush()
        signal.alarm(0)
        if psutil.Process().memory_info().rss > MOST_BYTES:
            return


if __name__ == "__main__":
    _serve()
