"""Keeps what a stored request means when a default changes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from service.methods.jobs import AcceptedRequest
from service.methods.union import DEFAULT_METHOD

# Stored with each job and schedule. Raise it in each release that adds a former default.
DOCUMENT_FORMAT = 2


class FormerDefault(NamedTuple):
    """Up to `last_format`, a request that left out `section.field` meant `value`."""

    last_format: int
    section: str
    field: str
    value: Any
    applies_to: Callable[[dict[str, Any]], bool]
    """Given the estimator's options, which always name the method."""


def _of(*methods: str) -> Callable[[dict[str, Any]], bool]:
    return lambda options: options["method"] in methods


# The methods with placebos that the second release had.
_OF_COHORTS = _of(
    "auto", "kriging", "tasc", "tsc", "sc", "robust_sc", "augmented_sc", "plug_in", "sdid"
)

FORMER_DEFAULTS = [
    # Two releases wrote format 1. The second always stored these two options.
    FormerDefault(1, "estimator", "edition", 1, _of("auto")),
    FormerDefault(1, "estimator", "correction", "none", _of("synctwin")),
    FormerDefault(1, "inference", "calibration", "rank", _OF_COHORTS),
    FormerDefault(1, "inference", "basis", None, _OF_COHORTS),
    FormerDefault(1, "panel", "comparison", "never_treated", _OF_COHORTS),
]


def up_to_date(request: dict[str, Any], stored_format: int) -> dict[str, Any]:
    """Write into a stored request the defaults that have changed since its format."""
    for former in FORMER_DEFAULTS:
        if stored_format <= former.last_format:
            request = _filled(request, former, former.value)
    return request


def with_kept_defaults(request: Any, saved: AcceptedRequest) -> Any:
    """Give a raw request the saved value of each field in the table that it leaves out."""
    for former in FORMER_DEFAULTS:
        if former.applies_to(saved.estimator.model_dump(mode="json")):
            request = _filled(
                request, former, getattr(getattr(saved, former.section), former.field)
            )
    return request


def _filled(request: Any, former: FormerDefault, value: Any) -> Any:
    try:
        options = {"method": DEFAULT_METHOD} | request.get("estimator", {})
        section = {former.field: value} | request.get(former.section, {})
    except (AttributeError, TypeError):
        return request  # Validation will say which part is not an object.
    return request | {former.section: section} if former.applies_to(options) else request
