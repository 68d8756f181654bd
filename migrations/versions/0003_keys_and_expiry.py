"""Idempotency keys that outlive their versions, datasets that expire, and jobs' verdicts."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    _move_idempotency_keys()
    _let_datasets_expire()
    op.add_column("jobs", sa.Column("headline", sa.JSON(none_as_null=True)))
    _lock_out_earlier_apis()


def _lock_out_earlier_apis() -> None:
    """They check no schema, and the first ignores a key's limits. Now they can look up no key."""
    # Postgres 18 names NOT NULL after its column, so it is made again.
    op.alter_column("api_keys", "digest", new_column_name="sha256", nullable=True)
    op.alter_column("api_keys", "sha256", nullable=False)
    op.execute("ALTER TABLE api_keys RENAME CONSTRAINT api_keys_digest_key TO api_keys_sha256_key")


def _move_idempotency_keys() -> None:
    op.create_table(
        "dataset_writes",
        sa.Column("tenant", sa.Text(), primary_key=True),
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("idempotency_key", sa.Text(), primary_key=True),
        sa.Column("fingerprint", sa.LargeBinary(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("rows", sa.BigInteger(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.func.now(), nullable=False
        ),
        sa.ForeignKeyConstraint(
            ["tenant", "name"], ["datasets.tenant", "datasets.name"], ondelete="CASCADE"
        ),
    )
    # As text, since Postgres cannot look into JSON that spells a NUL.
    op.execute("""
        INSERT INTO dataset_writes
        SELECT tenant, name, idempotency_key, fingerprint, version,
            CAST(substring(CAST(description AS text) FROM '"rows": *([0-9]+)') AS bigint),
            created_at
        FROM dataset_versions WHERE idempotency_key IS NOT NULL
    """)
    op.drop_column("dataset_versions", "idempotency_key")
    op.drop_column("dataset_versions", "fingerprint")


def _let_datasets_expire() -> None:
    op.add_column("datasets", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.create_index(
        "datasets_expiring",
        "datasets",
        ["expires_at"],
        postgresql_where=sa.text("expires_at IS NOT NULL"),
    )
