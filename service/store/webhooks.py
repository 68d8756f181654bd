"""The webhook outbox, its log and the tenants' signing secrets."""

import base64
import secrets
from datetime import timedelta
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Engine, func, select, text, update
from sqlalchemy.dialects.postgresql import insert

from service.schemas.webhooks import Delivery, DeliveryAttempt
from service.store.tables import deliveries, jobs, webhook_secrets


class DueDelivery(NamedTuple):
    job_id: UUID
    tenant: str
    url: str
    earlier_attempts: int


# Moving the next attempt acts as a lease: if this sender dies, another takes the delivery then.
_TAKE_DUE = text("""
    UPDATE deliveries SET next_attempt_at = now() + :seconds * interval '1 second'
    FROM jobs
    WHERE jobs.id = job_id AND job_id IN (
        SELECT job_id FROM deliveries JOIN jobs ON jobs.id = job_id
        WHERE next_attempt_at <= now() AND webhook_url <> ALL (CAST(:busy AS text[]))
        ORDER BY next_attempt_at LIMIT :limit FOR UPDATE OF deliveries SKIP LOCKED)
    RETURNING job_id, tenant, webhook_url, jsonb_array_length(deliveries.attempts)
""")


def take_due(engine: Engine, limit: int, seconds: float, busy: list[str]) -> list[DueDelivery]:
    """Take deliveries for `seconds`, but none that goes to a `busy` URL."""
    with engine.connect() as connection:
        rows = connection.execute(_TAKE_DUE, {"limit": limit, "seconds": seconds, "busy": busy})
        return [DueDelivery(*row) for row in rows]


def record_attempt(
    engine: Engine, job_id: UUID, attempt: DeliveryAttempt, retry_in: float | None
) -> None:
    """`retry_in` is None for the last attempt, good or bad."""
    final = "failed" if attempt.error else "delivered"
    statement = (
        update(deliveries)
        .filter_by(job_id=job_id, status="pending")
        .values(
            attempts=deliveries.c.attempts.concat([attempt.model_dump(mode="json")]),
            status=final if retry_in is None else "pending",
            next_attempt_at=None if retry_in is None else func.now() + timedelta(seconds=retry_in),
        )
    )
    with engine.connect() as connection:
        connection.execute(statement)


def list_deliveries(engine: Engine, tenant: str, job_id: UUID) -> list[Delivery]:
    query = (
        select(deliveries, jobs.c.id, jobs.c.webhook_url.label("url"))
        .join(jobs)
        .where(jobs.c.tenant == tenant, jobs.c.id == job_id)
    )
    with engine.connect() as connection:
        return [Delivery.model_validate(row) for row in connection.execute(query).mappings()]


def signing_secret(engine: Engine, tenant: str, *, replace: bool = False) -> str:
    """The tenant's secret, made on first use."""
    fresh = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()
    statement = (
        insert(webhook_secrets)
        .values(tenant=tenant, secret=fresh)
        .on_conflict_do_update(
            index_elements=["tenant"],
            set_={"secret": fresh if replace else webhook_secrets.c.secret},
        )
        .returning(webhook_secrets.c.secret)
    )
    with engine.connect() as connection:
        secret: str = connection.execute(statement).scalar_one()
    return secret
