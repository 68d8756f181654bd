"""How the service describes its methods."""

from typing import Any

from service.schemas.base import ResponseModel
from service.schemas.study import InferenceMethod


class Estimator(ResponseModel):
    method: str
    default: bool
    use_when: str
    needs: str
    inference: list[InferenceMethod]
    """The inference methods that it takes; the first is its default."""
    options: dict[str, Any]
    """A JSON Schema."""


class EstimatorList(ResponseModel):
    items: list[Estimator]
