"""Who is asking."""

import logging
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from service.api.backend import BackendDep
from service.schemas.problems import Forbidden, ReadOnlyKey, Unauthorized
from service.store import keys

# Owns whatever is stored while the service runs without keys.
OPEN_TENANT = "default"

log = logging.getLogger(__name__)
_bearer = HTTPBearer(
    auto_error=False,
    scheme_name="ApiKey",
    description="A key from `elsewise keys create`. A local `elsewise serve` needs none at first.",
)


def _tenant(
    request: Request,
    backend: BackendDep,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> str:
    if credentials and (grant := keys.grant_of(backend.engine, credentials.credentials)):
        _check_grant(grant, request)
        return grant.tenant
    mode = backend.settings.auth
    if (mode == "off" and not credentials) or (
        mode in ("off", "until_first_key") and not keys.any_key_was_made(backend.engine)
    ):
        _refuse_cross_site_write(request)
        if credentials:
            log.warning(
                "an unknown key was let in as the tenant default, since this database has no keys. "
                "If you made one, it went into another data folder or database"
            )
        return OPEN_TENANT
    if credentials:
        raise Unauthorized("The API key is unknown or revoked. Ask the operator for a new one.")
    raise Unauthorized(
        "Send `Authorization: Bearer KEY`. Make a key with `elsewise keys create --tenant NAME`."
    )


def _check_grant(grant: keys.Grant, request: Request) -> None:
    if grant.expired_at:
        raise Unauthorized(
            f"The API key expired at {grant.expired_at:%Y-%m-%d %H:%M} UTC. "
            "Ask the operator for a new one."
        )
    # Whoever has the signing secret can forge a webhook, so reading it counts as a write.
    reads = (
        request.method in ("GET", "HEAD") and request.scope["route"].name != "get_webhook_secret"
    )
    if grant.read_only and not reads:
        raise ReadOnlyKey("This API key is read-only. Use one that was made without --read-only.")


def _refuse_cross_site_write(request: Request) -> None:
    """With no key to stop it, any page in the user's browser could post to the service."""
    if request.method in ("GET", "HEAD"):
        return
    origin = request.headers.get("origin")
    own_origin = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not own_origin or request.headers.get("sec-fetch-site") in ("cross-site", "same-site"):
        raise Forbidden("A page from another site may not change anything here without a key.")


def check_host(header: str, allowed: tuple[str, ...]) -> None:
    """Stops a page whose own domain name has been pointed at this machine."""
    try:
        host = urlsplit(f"//{header}").hostname
    except ValueError:
        host = None
    if allowed and host not in allowed:
        raise Forbidden(
            f"The Host {header!r} is not in ELSEWISE_ALLOWED_HOSTS. Add it there. That is a list "
            "of bare names with commas between: no scheme, port or wildcard."
        )


Tenant = Annotated[str, Depends(_tenant)]
