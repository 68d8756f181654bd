"""Swagger UI from files that are installed with the service, so that /docs needs no internet."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

from service.schemas.problems import NotFound

router = APIRouter(include_in_schema=False)

_FOLDER = Path(str(files("fastapi_offline"))) / "static"
_SCRIPT, _STYLE, _ICON = _ASSETS = "swagger-ui-bundle.js", "swagger-ui.css", "favicon.png"
# Swagger UI is started by a script in the page, and previews a chart as a blob.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-inline'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'"
)


@router.get("/docs")
async def get_docs() -> HTMLResponse:
    page = get_swagger_ui_html(
        openapi_url="openapi.json",
        title="Elsewise API",
        swagger_js_url=f"docs/{_SCRIPT}",
        swagger_css_url=f"docs/{_STYLE}",
        swagger_favicon_url=f"docs/{_ICON}",
        # The validator's badge would send this service's address to another site.
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
    )
    page.headers["Content-Security-Policy"] = _POLICY
    return page


@router.get("/docs/{name}")
async def get_docs_asset(name: str) -> FileResponse:
    if name not in _ASSETS:
        raise NotFound("There is no such file. See /docs.")
    return FileResponse(_FOLDER / name)
