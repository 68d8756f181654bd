"""The OpenAPI document. `python -m service.api.openapi` prints it."""

import json
from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from service.schemas.jobs import JobRequest
from service.schemas.schedules import ScheduleRequest


class DocumentedApp(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Add the bodies that routes parse themselves."""
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        _, bodies = models_json_schema(
            [(JobRequest, "validation"), (ScheduleRequest, "validation")],
            ref_template="#/components/schemas/{model}",
        )
        schemas = bodies["$defs"] | document["components"]["schemas"]
        document["components"]["schemas"] = dict(sorted(schemas.items()))
        return document


if __name__ == "__main__":
    from service.api.app import create_app

    print(json.dumps(create_app().openapi(), indent=2))
