"""`elsewise keys`. These work whether or not the service is running."""

import re
import sys
from datetime import UTC, datetime
from typing import Annotated

import typer

from service.cli.administration import DataDir, administered
from service.settings import SetupError, get_settings
from service.wording import name_some

app = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)


@app.command()
def create(
    tenant: Annotated[
        str, typer.Option(help="Whose key it is. `default` owns what was stored without keys.")
    ],
    read_only: Annotated[
        bool, typer.Option("--read-only", help="The key may change nothing.")
    ] = False,
    expires: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S%z"],
            metavar="DATE",
            help="Such as 2027-06-30, when the key stops working: at 00:00 UTC, or a time given.",
        ),
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Print a new key. It cannot be shown again."""
    from service.store.keys import create_key, other_tenants
    from service.store.migrating import migrate, schema_fault, stored_revision

    if not re.fullmatch(r"\w[\w .@-]{0,99}", tenant):
        raise typer.BadParameter(
            "use up to 100 letters, digits, spaces and the signs . @ - _", param_hint="--tenant"
        )
    expires = expires and expires.replace(tzinfo=expires.tzinfo or UTC)
    if expires and expires <= datetime.now(UTC):
        raise typer.BadParameter("that moment has passed", param_hint="--expires")
    with administered(data_dir, may_make=True) as engine:
        # Others may be using an external database, so its upgrade is the operator's to time.
        if not get_settings().database_url:
            migrate(engine)
        with engine.connect() as connection:
            if fault := schema_fault(stored_revision(connection)):
                raise SetupError(fault)
        if others := other_tenants(engine, tenant):
            new = f"The tenant {tenant!r} is new. It sees nothing of {name_some(others)}."
            print(new, file=sys.stderr)
        print(create_key(engine, tenant, read_only=read_only, expires_at=expires))


@app.command("list")
def list_all(data_dir: DataDir = None) -> None:
    """Print each key's id, tenant, date and state, and any limits, separated by tabs."""
    from service.store.keys import list_keys

    with administered(data_dir) as engine:
        for key in list_keys(engine):
            has_expired = key.expires_at and key.expires_at <= datetime.now(UTC)
            state = "revoked" if key.revoked_at else "expired" if has_expired else "active"
            access = "read-only" if key.read_only else "read-write"
            made, ends = (
                moment.isoformat(timespec="seconds") if moment else "never"
                for moment in (key.created_at, key.expires_at)
            )
            # Scripts read the released four columns, so only a limited key has more.
            limits = [access, ends] if key.read_only or key.expires_at else []
            print(key.id, key.tenant, made, state, *limits, sep="\t")


@app.command()
def revoke(
    key: Annotated[str, typer.Argument(help="The key's id from `keys list`, or the key itself.")],
    data_dir: DataDir = None,
) -> None:
    """Refuse a key from the next request on."""
    from service.store.keys import revoke_key

    with administered(data_dir) as engine:
        if not revoke_key(engine, key):
            raise SetupError("There is no such key. See `elsewise keys list`.")
    print("Revoked.")
