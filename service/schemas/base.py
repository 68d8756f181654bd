"""Base classes and scalar types shared by every schema."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt, StringConstraints

from service.schemas.descriptions import describe_fields
from service.schemas.warnings import Severity, usual_severity

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Postgres text cannot hold NUL, so it is refused at the door.
TEXT_PATTERN = r"^[^\x00]*$"
Text = Annotated[str, StringConstraints(max_length=1000, pattern=TEXT_PATTERN)]

# Jobs are filtered by key=value.
LABEL_KEY_PATTERN = r"^[^\x00=]*$"
LabelKey = Annotated[str, StringConstraints(max_length=1000, pattern=LABEL_KEY_PATTERN)]

# Datasets and schedules are named in URLs and file names.
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9._-]{0,127}$"
Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]

# Numeric periods stay numbers; all others are ISO text such as 2021-04-01 or 2021-Q2.
Period = StrictInt | StrictFloat | Text


def omitted_at(default: object, **limits: Any) -> Any:
    """A field that answers leave out unless it is used, so that older clients can read them."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


# A process builds only the validators that it uses.
_CONFIG = ConfigDict(allow_inf_nan=False, json_schema_extra=describe_fields, defer_build=True)


class RequestModel(BaseModel):
    """Something a client sends. Unknown fields are refused."""

    model_config = _CONFIG | ConfigDict(extra="forbid", frozen=True)


class QueryModel(RequestModel):
    """Parameters in a URL. FastAPI documents these from their fields, not from a schema."""

    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=False)


class ResponseModel(BaseModel):
    """Something the service sends. A NaN is an error here, never a silent null."""

    model_config = _CONFIG


class Notice(ResponseModel):
    """A warning about a result."""

    code: str
    """Stable, in snake case."""
    message: str
    severity: Severity = Field(default_factory=lambda given: usual_severity(given["code"]))
    """After a `note` the answer stands. A `caution` may affect it. Do not rely on it until a
    `serious` warning is settled."""


def nullable(values: Floats) -> list[float | None]:
    """List a vector for the wire, with null for each missing value."""
    listed: list[float | None] = values.tolist()
    for place in np.flatnonzero(~np.isfinite(values)).tolist():
        listed[place] = None
    return listed
