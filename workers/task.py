"""One attempt at one job: claim it, run it, store what came of it."""

import logging
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from uuid import UUID

from sqlalchemy import Engine

from service import logs
from service.methods.former_defaults import up_to_date
from service.methods.inheritance import refuse_another_scale, settings_differ
from service.methods.jobs import AcceptedRequest
from service.schemas.problems import EstimationFailed, ProblemError
from service.settings import Settings
from service.store import documents, ending, inputs, jobs, leases
from service.store.database import OUTAGES, driver_error
from service.store.leases import Claim
from workers.context import JobOutput, Monitor, Run
from workers.execute import execute
from workers.lease import Drain, LeaseKeeper, Stopped

# Postgres holds at most 1 GB in a statement.
MAX_OUTPUT_BYTES = 900 * 1024 * 1024
HARD_LIMIT_MARGIN_SECONDS = 10

log = logging.getLogger(__name__)


def run_job(engine: Engine, settings: Settings, drain: Drain, named_job: UUID) -> None:
    """Run the job whose turn it is in the queue of the job that the message names."""
    logs.job_id.set(str(named_job))
    try:
        with engine.connect() as connection:
            claim = leases.claim(connection, named_job, settings.lease_seconds)
    except OUTAGES as outage:
        log.warning("job not claimed: %s", driver_error(outage))
        return
    if claim is None:
        return
    job_id = claim.lease.id
    logs.job_id.set(str(job_id))
    log.info("job started", extra={"attempt": claim.lease.attempt})
    with _hard_limit(claim), LeaseKeeper(engine, settings, drain, claim) as keeper:
        try:
            _run_and_store(engine, settings, claim, keeper)
        except Stopped:
            log.info("job stopped")
        except ProblemError as error:
            keeper.fail(error)
        except MemoryError:
            keeper.fail(keeper.out_of_memory())
        except OUTAGES:
            log.warning("job abandoned to its lease: the database is out of reach")
        except Exception:
            log.exception("unexpected error")
            keeper.fail(ProblemError(f"The fault is ours. The log has it as job {job_id}."))
        except SystemExit:  # This child itself was sent SIGTERM.
            keeper.hand_back()
            raise


@contextmanager
def _hard_limit(claim: Claim) -> Iterator[None]:
    """The kernel ends a process that is stuck so hard that its lease's thread cannot run."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, claim.timeout_seconds + HARD_LIMIT_MARGIN_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _run_and_store(engine: Engine, settings: Settings, claim: Claim, keeper: LeaseKeeper) -> None:
    started = time.perf_counter()
    output = _estimate(engine, settings, claim, keeper)
    keeper.progress("storing", 0, 1)
    result, parameters = (documents.pack(part.model_dump_json().encode()) for part in output)
    if len(result) + len(parameters) > MAX_OUTPUT_BYTES:
        raise EstimationFailed(
            "The result is too large to store. Ask about fewer units or periods."
        )
    summary, seconds = output.result.summary(), time.perf_counter() - started
    codes = [warning.code for warning in output.result.warnings]
    headline = output.result.headline()
    keeper.store(
        lambda connection: ending.succeed(
            connection, claim.lease, summary, result, parameters, seconds, codes, headline
        )
    )
    log.info("job computed", extra={"method": output.result.method, "seconds": round(seconds, 4)})


def _estimate(engine: Engine, settings: Settings, claim: Claim, monitor: Monitor) -> JobOutput:
    request = AcceptedRequest.model_validate(up_to_date(claim.request, claim.format))
    if claim.version_id is None:
        read = partial(inputs.inline_records, engine, claim.lease.id, settings=settings)
    else:
        read = partial(inputs.dataset_records, engine, claim.version_id, settings=settings)
    records = request.estimator.read_records(request.panel, read)
    learned = inputs.learned_parameters(engine, claim.tenant, request.estimator)
    if earlier_id := request.estimator.from_job:
        earlier = jobs.get_job(engine, claim.tenant, earlier_id).request
        refuse_another_scale(request, earlier)  # An older release may have admitted the job.
        records = records.warned(settings_differ(request, earlier))
    job = inputs.job_data(engine, settings, claim.tenant, request, read)
    return execute(request.estimator, records, Run(request, learned, monitor, job))
