"""API keys. Only a hash is kept; a key has 256 random bits, so a fast hash is enough."""

import hashlib
import secrets
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Engine, bindparam, case, func, insert, select, update

from service.store.tables import api_keys


class KeyEntry(NamedTuple):
    id: str
    tenant: str
    created_at: datetime
    revoked_at: datetime | None
    read_only: bool
    expires_at: datetime | None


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
    query = select(*(api_keys.c[name] for name in KeyEntry._fields)).order_by(api_keys.c.created_at)
    with engine.connect() as connection:
        return [KeyEntry(*row) for row in connection.execute(query)]


def revoke_key(engine: Engine, id_or_key: str) -> bool:
    statement = (
        update(api_keys)
        .where((api_keys.c.id == id_or_key) | (api_keys.c.sha256 == _digest(id_or_key)))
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
