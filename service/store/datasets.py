"""Named datasets and their immutable versions. Every change holds the lock on the dataset's row."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from uuid import UUID, uuid4

from sqlalchemy import Connection, Engine, Select, delete, exists, func, select, true, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import IntegrityError

from service.schemas.datasets import LISTED_COLUMNS
from service.schemas.preconditions import UNCONDITIONAL, Precondition
from service.schemas.problems import Conflict, InvalidInput, NotFound
from service.store import segments
from service.store.database import transaction
from service.store.segments import NewSegment
from service.store.tables import dataset_versions, dataset_writes, datasets, jobs, schedules
from service.tables.table import TABLE_FORMAT

log = logging.getLogger(__name__)


class Version(NamedTuple):
    id: UUID
    name: str
    version: int
    digest: bytes
    """Of the uploaded bytes and the options that they were read with."""
    description: dict[str, Any]
    """Its `profile` covers only the first columns of a wide table."""
    appends: int
    """How many have been made since the table was last stored whole."""
    created_at: datetime
    expires_at: datetime | None
    """Of the whole dataset."""

    @property
    def etag(self) -> str:
        expiry = f"-{self.expires_at.timestamp()}" if self.expires_at else ""
        return f'"{self.id.hex}{expiry}"'


class Write(NamedTuple):
    """The terms on which an upload or an append was sent."""

    idempotency_key: str | None = None
    fingerprint: bytes = b""
    """Tells a retry from another request with the same key."""
    precondition: Precondition = UNCONDITIONAL
    expires_in: int | None = None
    """In seconds. An upload without it makes the dataset permanent, and an append ignores it."""


class Append(NamedTuple):
    """How a new version follows from the latest."""

    base: UUID
    shared_segments: Sequence[UUID]
    appends: int


_own = datasets.alias()
_EXPIRY = select(_own.c.expires_at).filter_by(
    tenant=dataset_versions.c.tenant, name=dataset_versions.c.name
)
_COLUMNS = [
    *(dataset_versions.c[name] for name in Version._fields[:-1]),
    _EXPIRY.correlate(dataset_versions).label("expires_at"),
]


def _newest_first(tenant: str, name: object) -> Select[Any]:
    query = select(*_COLUMNS).filter_by(tenant=tenant, name=name)
    return query.order_by(dataset_versions.c.version.desc())


def _find(connection: Connection, tenant: str, name: str, version: int | None) -> Version | None:
    query = _newest_first(tenant, name)
    if version is not None:
        query = query.filter_by(version=version)
    row = connection.execute(query.limit(1)).first()
    return Version._make(row) if row else None


def find_version(
    engine: Engine, tenant: str, name: str, version: int | None = None
) -> Version | None:
    """By default the latest."""
    with engine.connect() as connection:
        return _find(connection, tenant, name, version)


def get_version(engine: Engine, tenant: str, name: str, version: int | None = None) -> Version:
    found = find_version(engine, tenant, name, version)
    if found is None:
        raise NotFound(missing_dataset(name, version))
    return found


def missing_dataset(name: str, version: int | None = None) -> str:
    if version is not None:
        return f"There is no version {version} of a dataset {name!r}. See GET /v1/datasets."
    return f"There is no dataset {name!r}. Upload it with PUT /v1/datasets/{name}."


def whole_description(engine: Engine, version: Version) -> dict[str, Any]:
    if len(version.description["columns"]) <= LISTED_COLUMNS:
        return version.description
    query = select(dataset_versions.c.long_profile).filter_by(id=version.id)
    with engine.connect() as connection:
        profile = connection.scalar(query)
    if profile is None:
        raise NotFound(missing_dataset(version.name, version.version))
    return version.description | {"profile": profile}


def list_latest_versions(engine: Engine, tenant: str) -> list[Version]:
    latest = _newest_first(tenant, datasets.c.name).limit(1).lateral()
    query = select(latest).select_from(datasets.join(latest, true()))
    query = query.where(datasets.c.tenant == tenant).order_by(datasets.c.name)
    with engine.connect() as connection:
        return [Version._make(row) for row in connection.execute(query)]


def list_versions(
    engine: Engine, tenant: str, name: str, limit: int, before: int | None
) -> tuple[list[Version], str | None]:
    """A page, newest first, and the cursor of the next."""
    latest = get_version(engine, tenant, name).version
    newest = latest if before is None else min(latest, before - 1)
    query = _newest_first(tenant, name).where(dataset_versions.c.version <= newest)
    with engine.connect() as connection:
        found = [Version._make(row) for row in connection.execute(query.limit(limit + 1))]
    return found[:limit], str(found[limit - 1].version) if len(found) > limit else None


def find_settled(
    engine: Engine, tenant: str, name: str, write: Write, digest: bytes | None = None
) -> Version | None:
    """The version that answers a write whose file need not be read. An upload gives its digest."""
    with transaction(engine) as connection:
        row = select(datasets).filter_by(tenant=tenant, name=name)
        connection.execute(row.with_for_update(key_share=True))
        return _settle(connection, tenant, name, write, digest)


def _settle(
    connection: Connection, tenant: str, name: str, write: Write, digest: bytes | None
) -> Version | None:
    """Answer a retry, or an upload that equals the latest. Refuse a failed precondition."""
    # First, since a guarded write has itself made its precondition false.
    if repeat := _find_repeat(connection, tenant, name, write):
        return repeat
    latest = _find(connection, tenant, name, None)
    if latest is None and digest is None:
        raise NotFound(missing_dataset(name))
    write.precondition.check(f"the dataset {name!r}", [latest.etag] if latest else None)
    if latest and latest.digest == digest:
        return _record(connection, tenant, name, write, is_upload=True)
    return None


def _find_repeat(connection: Connection, tenant: str, name: str, write: Write) -> Version | None:
    """The version that this idempotency key made before, or an outline if it has been deleted."""
    key = {"tenant": tenant, "name": name, "idempotency_key": write.idempotency_key}
    query = select(dataset_writes).filter_by(**key)
    if not write.idempotency_key or not (made := connection.execute(query).first()):
        return None
    told = f"This Idempotency-Key made version {made.version}"
    if made.fingerprint != write.fingerprint:
        raise InvalidInput(
            f"{told} from another file or other options. Send those again, or use a new key.",
            "/header/Idempotency-Key",
        )
    notes = [f"{told}, which was superseded and then deleted. Nothing was changed now."]
    outline = {"rows": made.rows, "columns": [], "profile": [], "notes": notes}
    return _find(connection, tenant, name, made.version) or Version(
        UUID(int=0), name, made.version, b"", outline, 0, made.created_at, None
    )


def _record(
    connection: Connection, tenant: str, name: str, write: Write, is_upload: bool
) -> Version:
    """Keep the key and the expiry of the write that the latest version answers, and return that."""
    key = {"tenant": tenant, "name": name}
    if is_upload:
        expiry = write.expires_in and func.clock_timestamp() + timedelta(seconds=write.expires_in)
        connection.execute(update(datasets).filter_by(**key).values(expires_at=expiry))
    latest = _find(connection, tenant, name, None)
    assert latest is not None
    if write.idempotency_key:
        sent = {"idempotency_key": write.idempotency_key, "fingerprint": write.fingerprint}
        made = {"version": latest.version, "rows": latest.description["rows"]}
        connection.execute(insert(dataset_writes), key | sent | made)
    return latest


def add_version(
    engine: Engine,
    tenant: str,
    name: str,
    digest: bytes,
    description: dict[str, Any],
    segment: NewSegment,
    append: Append | None = None,
    write: Write = Write(),  # noqa: B008
) -> tuple[Version | None, bool]:
    """Return the version that answers the write, and whether it is new.

    An append whose base is no longer the latest gets None, and must start again.
    """
    key = {"tenant": tenant, "name": name}
    # The update changes nothing; it locks the row, so that uploads take their numbers in turn.
    lock = (
        insert(datasets)
        .values(**key, latest_version=0)
        .on_conflict_do_update(
            index_elements=list(key), set_={"latest_version": datasets.c.latest_version}
        )
        .returning(datasets.c.latest_version)
    )
    values: dict[str, Any] = {"digest": digest, "description": description}
    if len(profile := description.get("profile", ())) > LISTED_COLUMNS:
        short = description | {"profile": profile[:LISTED_COLUMNS]}
        values |= {"description": short, "long_profile": profile}
    with transaction(engine) as connection:
        number = connection.execute(lock).scalar_one() + 1
        if settled := _settle(connection, tenant, name, write, None if append else digest):
            return settled, False
        if append and append.base != connection.scalar(_newest_first(tenant, name).limit(1)):
            return None, False
        connection.execute(update(datasets).filter_by(**key).values(latest_version=number))
        shared = append.shared_segments if append else ()
        added = insert(dataset_versions).values(
            **key,
            **values,
            id=uuid4(),
            version=number,
            format=TABLE_FORMAT,
            appends=append.appends if append else 0,
            segments=[*shared, segments.add_segment(connection, tenant, name, segment)],
        )
        connection.execute(added)
        return _record(connection, tenant, name, write, is_upload=not append), True


def delete_dataset(
    engine: Engine,
    tenant: str,
    name: str,
    version: int | None = None,
    precondition: Precondition = UNCONDITIONAL,
) -> None:
    """Delete one version, whose number is then never given again, or else the whole dataset."""
    key = {"tenant": tenant, "name": name}
    try:
        with transaction(engine) as connection:
            connection.execute(select(datasets).filter_by(**key).with_for_update())
            doomed, latest = (_find(connection, tenant, name, each) for each in (version, None))
            if doomed is None or latest is None:
                raise NotFound(missing_dataset(name, version))
            precondition.check(f"the dataset {name!r}", [doomed.etag, latest.etag])
            if version is None:
                _refuse_if_scheduled(connection, tenant, name)
                connection.execute(delete(datasets).filter_by(**key))
            else:
                if doomed.id == latest.id:
                    _run_schedules_again(connection, tenant, name, version)
                _delete_version(connection, tenant, name, version)
    except IntegrityError:
        what = f"version {version} of " if version else ""
        raise Conflict(
            f"An unfinished job needs {what}the dataset {name!r}. Wait for it, or cancel it."
        ) from None


def _run_schedules_again(connection: Connection, tenant: str, name: str, undone: int) -> None:
    """To a schedule that watches the dataset, the version before is now new data."""
    watching = update(schedules).filter_by(tenant=tenant, dataset=name)
    statement = watching.where(schedules.c.seen_version >= undone).values(seen_version=undone - 1)
    connection.execute(statement)


def _delete_version(connection: Connection, tenant: str, name: str, version: int) -> None:
    key = {"tenant": tenant, "name": name}
    connection.execute(delete(dataset_versions).filter_by(**key, version=version))
    segments.delete_unused(connection, tenant, name)
    if (left := _find(connection, tenant, name, None)) is None:
        _refuse_if_scheduled(connection, tenant, name)
    # No version holds the rows of these writes any more, so they may be sent anew.
    undone = dataset_writes.c.version > (left.version if left else 0)
    connection.execute(delete(dataset_writes).filter_by(**key).where(undone))


def delete_expired_datasets(engine: Engine) -> None:
    """Delete each dataset whose `expires_in` has run out, unless a job or a schedule needs it."""
    tenant, name = datasets.c.tenant, datasets.c.name
    in_use = exists().where(
        jobs.c.needs_version == dataset_versions.c.id,
        dataset_versions.c.tenant == tenant,
        dataset_versions.c.name == name,
    )
    scheduled = exists().where(schedules.c.tenant == tenant, schedules.c.dataset == name)
    due = select(tenant, name).where(datasets.c.expires_at < func.now(), ~in_use, ~scheduled)
    # A job that arrives meanwhile wins by its foreign key, and the next round passes over it.
    with suppress(IntegrityError):
        while True:
            with transaction(engine) as connection:
                found = connection.execute(due.limit(1).with_for_update(skip_locked=True)).first()
                if found is None:
                    return
                connection.execute(delete(datasets).filter_by(**found._mapping))
            log.info("deleted the expired dataset %s of the tenant %s", found.name, found.tenant)


def _refuse_if_scheduled(connection: Connection, tenant: str, name: str) -> None:
    query = select(schedules.c.name).filter_by(tenant=tenant, dataset=name).limit(1)
    if schedule := connection.scalar(query):
        raise Conflict(
            f"The schedule {schedule!r} needs the dataset {name!r}. Delete the schedule first."
        )
