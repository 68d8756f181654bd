"""What a request with `from_job` takes from the earlier job's panel, and what it does not."""

import json
from typing import Any

from service.methods.jobs import AcceptedRequest
from service.schemas.base import Notice
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.labels import ColumnNames, folded

Document = dict[str, Any]

_AXES = ("unit", "time", "outcome")
_SOURCES_OF_TREATMENT = ("treated", "treatment", "first_treated")
# New data may do without these columns, as stores that have taken no action yet do.
_OPTIONAL_ROLES = ("treatment", "first_treated", "index_time")
_TRAITS = ("cluster", "weights", "group", "spend")
_SCALE = ("transform", "per")
# They move the answer. Fields that only choose units and periods are expected to differ.
_PANEL_SETTINGS = (
    *("where", "aggregate", "every", "missing", "running_total", "anticipation"),
    *("last_treated", "cooldown", "index_time", "cluster", "weights", *_SCALE),
)


def inherited(request: Document, earlier: AcceptedRequest, columns: ColumnNames) -> Document:
    """Complete a raw request's panel with the earlier roles and scale. `columns` are its data's."""
    given, fitted = request.get("panel", {}), earlier.panel.model_dump(mode="json")
    if not isinstance(given, dict):
        return request  # Validation will say so.
    names = list(_AXES)
    if not all(name in given for name in _AXES):
        names.append("layout")
    if "time" not in given:
        names.append("time_format")
    if "outcome" not in given and fitted.get("aggregate") == "count":
        names.append("aggregate")  # It stands in for the outcome's column.
    roles = [*_OPTIONAL_ROLES, *_TRAITS]
    names += [name for name in roles if _is_column(fitted.get(name), columns)]
    if any(name in given for name in _SOURCES_OF_TREATMENT):
        names = [name for name in names if name not in _SOURCES_OF_TREATMENT]
    else:
        names += ["treated", "last_treated"]
    if _alike(given.get("outcome", earlier.panel.outcome), earlier.panel.outcome):
        names += _SCALE
        if "per" not in given and given.get("aggregate"):
            names.append("per_aggregate")
    taken = {name: fitted[name] for name in names if fitted.get(name) is not None}
    panel = taken | given
    # A wide table's covariate may be the stub of several columns.
    is_wide = panel.get("layout") == "wide"
    covariates = [name for name in earlier.panel.covariates if is_wide or columns.matches(name)]
    estimator, control_arm = request["estimator"], getattr(earlier.estimator, "control_arm", None)
    if control_arm is not None and _alike(panel.get("treatment"), earlier.panel.treatment):
        estimator = {"control_arm": control_arm} | estimator  # It says how to read that column.
    return request | {"panel": {"covariates": covariates} | panel, "estimator": estimator}


def refuse_another_scale(request: AcceptedRequest, earlier: AcceptedRequest) -> None:
    """For a method whose parameters are in the outcome's units."""
    now, then = request.panel, earlier.panel
    if not request.estimator.keeps_scale or not _alike(now.outcome, then.outcome):
        return
    differs = {
        "transform": (now.transform == "log") != (then.transform == "log"),
        "per": not _alike(now.per, then.per),
    }
    for name in filter(differs.get, differs):
        fitted = json.dumps(getattr(then, name), ensure_ascii=False)
        raise InvalidInput(
            f"The earlier job was fitted with panel.{name} = {fitted}, and what it learned holds "
            f"on that scale alone. Set panel.{name} to {fitted}, or fit again.",
            pointer_to("panel", name),
        )


def settings_differ(request: AcceptedRequest, earlier: AcceptedRequest) -> list[Notice]:
    """A warning of the settings that the earlier job chose and this one leaves at their default."""
    options = request.estimator
    settings = {
        "panel": _PANEL_SETTINGS,
        "estimator": sorted(options.reuse_options - options.question_options),
        "inference": ["level"],
    }
    dropped = []
    for section, names in settings.items():
        now, then = (
            getattr(each, section).model_dump(mode="json", exclude_defaults=True)
            for each in (request, earlier)
        )
        dropped += [
            f"{section}.{name} = {json.dumps(then[name], ensure_ascii=False):.200}"
            for name in names
            if name in then and name not in now
        ]
    if not dropped:
        return []
    message = (
        f"The earlier job ran with {', '.join(dropped)}, which from_job did not take over. This "
        "job ran with the defaults. Repeat those settings for an answer like the earlier one."
    )
    return [Notice(code="settings_differ", message=message)]


def _is_column(value: object, columns: ColumnNames) -> bool:
    return isinstance(value, str) and bool(columns.matches(value))


def _alike(name: object, other: str | None) -> bool:
    return folded(str(name or "")) == folded(other or "")
