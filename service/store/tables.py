"""The schema. Invariants are constraints, so that no code path or race can break them."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    DateTime,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    Uuid,
    func,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSONB

# Long content is stored in parts: the driver copies a value whole, holding up every other thread.
PART_BYTES = 1 << 20

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_N_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
    }
)
Moment = DateTime(timezone=True)
Document = JSON(none_as_null=True)


def required(name: str, *details: Any, **options: Any) -> Column[Any]:
    return Column(name, *details, nullable=False, **options)


def stamped(name: str) -> Column[Any]:
    return required(name, Moment, server_default=func.now())


def partial_index(name: str, *columns: str, where: str, unique: bool = False) -> Index:
    return Index(name, *columns, postgresql_where=text(where), unique=unique)


api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    required("tenant", Text),
    required("sha256", LargeBinary, unique=True),
    stamped("created_at"),
    Column("revoked_at", Moment),
    required("read_only", Boolean, server_default="false"),
    Column("expires_at", Moment),
)

datasets = Table(
    "datasets",
    metadata,
    Column("tenant", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    # The highest number given so far. That version may have been deleted.
    required("latest_version", Integer),
    Column("expires_at", Moment),
    partial_index("datasets_expiring", "expires_at", where="expires_at IS NOT NULL"),
)


def _of_dataset() -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        ["tenant", "name"], ["datasets.tenant", "datasets.name"], ondelete="CASCADE"
    )


dataset_versions = Table(
    "dataset_versions",
    metadata,
    Column("id", Uuid, primary_key=True),
    required("tenant", Text),
    required("name", Text),
    required("version", Integer),
    required("digest", LargeBinary),
    required("format", Integer),
    required("description", Document),
    # The whole profile, where that in the description is cut short.
    Column("long_profile", Document),
    required("segments", ARRAY(Uuid)),
    required("appends", Integer, server_default="0"),
    stamped("created_at"),
    UniqueConstraint("tenant", "name", "version"),
    _of_dataset(),
)

# The uploads and appends that came with a key. They outlive their versions, as their rows may.
dataset_writes = Table(
    "dataset_writes",
    metadata,
    Column("tenant", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("idempotency_key", Text, primary_key=True),
    required("fingerprint", LargeBinary),
    required("version", Integer),
    required("rows", BigInteger),
    stamped("created_at"),
    _of_dataset(),
)

dataset_segments = Table(
    "dataset_segments",
    metadata,
    Column("id", Uuid, primary_key=True),
    required("tenant", Text),
    required("name", Text),
    required("size", BigInteger),
    # Row positions, as little-endian uint32.
    required("replaces", LargeBinary, server_default=""),
    _of_dataset(),
    Index("segments_by_dataset", "tenant", "name"),
)

dataset_parts = Table(
    "dataset_parts",
    metadata,
    Column(
        "segment_id", Uuid, ForeignKey("dataset_segments.id", ondelete="CASCADE"), primary_key=True
    ),
    Column("start", BigInteger, primary_key=True),
    required("content", LargeBinary),
)

jobs = Table(
    "jobs",
    metadata,
    Column("id", Uuid, primary_key=True),
    required("sequence", BigInteger, Identity()),
    required("tenant", Text),
    required("format", Integer),
    required("request", Document),
    required("method", Text),
    Column("dataset", Text),
    required("labels", JSONB),
    required("timeout_seconds", Double),
    Column("webhook_url", Text),
    Column("idempotency_key", Text),
    # What was asked: tells a retry from a new request, and a schedule's run from the one before.
    Column("fingerprint", LargeBinary),
    # Set while the job is unfinished, so that what it needs cannot be deleted.
    Column("needs_version", Uuid, ForeignKey("dataset_versions.id")),
    Column("needs_job", Uuid, ForeignKey("jobs.id")),
    Column("schedule_id", Uuid, ForeignKey("schedules.id", ondelete="SET NULL", use_alter=True)),
    Column("schedule", Text),
    required("status", Text, server_default="queued"),
    required("queue", Text),
    required("publishes", Integer, server_default="0"),
    stamped("published_at"),
    # The fence: a worker may write only while this is the number that it claimed.
    required("attempts", Integer, server_default="0"),
    required("lost_attempts", Integer, server_default="0"),
    Column("lease_expires_at", Moment),
    Column("progress", Document),
    Column("summary", Document),
    Column("headline", Document),
    Column("error", Document),
    Column("warnings", Document),
    Column("compute_seconds", Double),
    stamped("created_at"),
    Column("started_at", Moment),
    Column("finished_at", Moment),
    CheckConstraint(
        "status IN ('queued', 'running', 'succeeded', 'failed', 'canceled')", "jobs_known_status"
    ),
    CheckConstraint("(status = 'running') = (lease_expires_at IS NOT NULL)", "jobs_running_leased"),
    CheckConstraint("(status IN ('queued', 'running')) = (finished_at IS NULL)", "jobs_end_dated"),
    CheckConstraint("(status = 'failed') = (error IS NOT NULL)", "jobs_failure_explained"),
    Index("jobs_by_tenant", "tenant", "sequence"),
    Index("jobs_by_status", "tenant", "status", "sequence"),
    Index("jobs_by_method", "tenant", "method", "sequence"),
    Index("jobs_by_dataset", "tenant", "dataset", "sequence"),
    Index("jobs_by_label", "labels", postgresql_using="gin"),
    partial_index("jobs_by_schedule", "schedule_id", "sequence", where="schedule_id IS NOT NULL"),
    partial_index("jobs_unfinished", "status", "queue", "sequence", where="finished_at IS NULL"),
    partial_index("jobs_queued", "queue", "tenant", "sequence", where="status = 'queued'"),
    partial_index("jobs_by_end", "finished_at", where="finished_at IS NOT NULL"),
    partial_index("jobs_needing_version", "needs_version", where="needs_version IS NOT NULL"),
    partial_index("jobs_needing_job", "needs_job", where="needs_job IS NOT NULL"),
    partial_index(
        "jobs_idempotent",
        "tenant",
        "idempotency_key",
        where="idempotency_key IS NOT NULL",
        unique=True,
    ),
)


def _job_key() -> Column[Any]:
    return Column("job_id", Uuid, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)


job_inputs = Table(
    "job_inputs",
    metadata,
    _job_key(),
    required("format", Integer),
    required("content", LargeBinary),
)

job_documents = Table(
    "job_documents",
    metadata,
    _job_key(),
    Column("name", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    required("tag", Text),
    required("content", LargeBinary),
)

# Outputs of format 1, which are still read and no longer written.
job_outputs = Table(
    "job_outputs",
    metadata,
    _job_key(),
    required("format", Integer),
    required("result", LargeBinary),
    required("parameters", LargeBinary),
)

# Metrics. Unlike a count over `jobs`, these never fall when a job is deleted.
job_totals = Table(
    "job_totals",
    metadata,
    Column("method", Text, primary_key=True),
    Column("status", Text, primary_key=True),
    Column("problem", Text, primary_key=True),
    Column("at_most_seconds", Double, primary_key=True),
    required("jobs", BigInteger),
    required("seconds", Double),
)

served_queues = Table(
    "served_queues",
    metadata,
    Column("queue", Text, primary_key=True),
    required("served_until", Moment),
)

# When each tenant last had a job started from each queue.
queue_turns = Table(
    "queue_turns",
    metadata,
    Column("queue", Text, primary_key=True),
    Column("tenant", Text, primary_key=True),
    required("served_at", Moment),
)

schedules = Table(
    "schedules",
    metadata,
    Column("id", Uuid, primary_key=True),
    required("tenant", Text),
    required("name", Text),
    Column("cron", Text),
    required("timezone", Text),
    required("format", Integer),
    required("job", Document),
    required("dataset", Text),
    Column("needs_job", Uuid, ForeignKey("jobs.id")),
    required("skip_unchanged", Boolean),
    required("paused", Boolean, server_default="false"),
    required("on_new_data", Boolean, server_default="false"),
    # Null while paused, or without a cron.
    Column("next_run_at", Moment),
    # A later version makes a run due. Null while paused, or without `on_new_data`.
    Column("seen_version", Integer),
    Column("last_skipped", Document),
    stamped("created_at"),
    stamped("updated_at"),
    UniqueConstraint("tenant", "name"),
    ForeignKeyConstraint(["tenant", "dataset"], ["datasets.tenant", "datasets.name"]),
    Index("schedules_due", "next_run_at"),
    partial_index("schedules_watching", "tenant", "dataset", where="seen_version IS NOT NULL"),
    partial_index("schedules_needing_job", "needs_job", where="needs_job IS NOT NULL"),
)

# The webhook outbox and its log. A job ends once, so it has one delivery at most.
deliveries = Table(
    "deliveries",
    metadata,
    _job_key(),
    required("status", Text, server_default="pending"),
    Column("next_attempt_at", Moment, server_default=func.now()),
    required("attempts", JSONB, server_default="[]"),
    CheckConstraint("(status = 'pending') = (next_attempt_at IS NOT NULL)", "deliveries_retried"),
    partial_index("deliveries_due", "next_attempt_at", where="next_attempt_at IS NOT NULL"),
)

webhook_secrets = Table(
    "webhook_secrets", metadata, Column("tenant", Text, primary_key=True), required("secret", Text)
)
