"""API keys. Only a hash is kept; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import re
import secrets
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Engine, bindparam, case, func, insert, select, text, union, update

from service.store.tables import api_keys, datasets, queue_turns


class KeyEntry(NamedTuple):
    id: str
    tenant: str
    created_at: datetime
    revoked_at: datetime | None
    read_only: bool = False
    expires_at: datetime | None = None


class Grant(NamedTuple):
    """What a key that has not been revoked allows."""

    tenant: str
    read_only: bool
    expired_at: datetime | None


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def create_key(
    engine: Engine, tenant: str, *, read_only: bool = False, expires_at: datetime | None = None
) -> str:
    key_id = secrets.token_hex(6)
    key = f"ew_{key_id}_{secrets.token_hex(32)}"
    grant = {"tenant": tenant, "read_only": read_only, "expires_at": expires_at}
    with engine.connect() as connection:
        connection.execute(insert(api_keys).values(id=key_id, sha256=_digest(key), **grant))
    return key


def list_keys(engine: Engine) -> list[KeyEntry]:
    """Of any released schema, so that a look at the keys upgrades nothing."""
    with engine.connect() as connection:
        rows = connection.execute(text("SELECT * FROM api_keys ORDER BY created_at")).mappings()
        return [KeyEntry(*(row[name] for name in KeyEntry._fields if name in row)) for row in rows]


def other_tenants(engine: Engine, tenant: str) -> list[str]:
    """Those that have a key or data, unless this one is among them."""
    query = union(*(select(table.c.tenant) for table in (api_keys, datasets, queue_turns)))
    with engine.connect() as connection:
        known = sorted(connection.scalars(query))
    return [] if tenant in known else known


def revoke_key(engine: Engine, id_or_key: str) -> bool:
    """By the id, which a key begins with. This too works on any released schema."""
    key_id = re.sub(r"^ew_([0-9a-f]+).*", r"\1", id_or_key.strip())
    statement = (
        update(api_keys)
        .filter_by(id=key_id)
        .values(revoked_at=func.coalesce(api_keys.c.revoked_at, func.now()))
    )
    with engine.connect() as connection:
        return connection.execute(statement).rowcount > 0


_GRANT = select(
    api_keys.c.tenant,
    api_keys.c.read_only,
    case((api_keys.c.expires_at <= func.now(), api_keys.c.expires_at)),
).where(api_keys.c.sha256 == bindparam("digest"), api_keys.c.revoked_at.is_(None))


def grant_of(engine: Engine, key: str) -> Grant | None:
    with engine.connect() as connection:
        row = connection.execute(_GRANT, {"digest": _digest(key)}).first()
    return Grant._make(row) if row else None


_ANY_KEY = select(api_keys.c.id).limit(1)


def any_key_was_made(engine: Engine) -> bool:
    """Revoked keys count: revoking the last key must not open the service."""
    with engine.connect() as connection:
        return connection.scalar(_ANY_KEY) is not None
