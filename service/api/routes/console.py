"""The console's files. It is a page over the public API, so nothing else here knows of it."""

from pathlib import Path

from fastapi import APIRouter
from fastapi.responses import FileResponse

from service.examples import EXAMPLES
from service.schemas.problems import NotFound

router = APIRouter(include_in_schema=False)

_SERVICE = Path(__file__).resolve().parents[2]
_FOLDER = _SERVICE / "api" / "console"
_STYLE = _SERVICE / "reports" / "templates" / "report.css"
_SHARED = _STYLE, *EXAMPLES.rglob("*.csv"), *EXAMPLES.glob("*.json")
_FILES = {path.name: path for path in (*_FOLDER.glob("*.js"), *_FOLDER.glob("*.css"), *_SHARED)}
_HEADERS = {
    # A report is shown in a frame, which inherits this policy and has inline styles.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    # Modules of two releases must not meet in one page.
    "Cache-Control": "no-cache",
}


@router.get("/")
async def get_console() -> FileResponse:
    return FileResponse(_FOLDER / "index.html", headers=_HEADERS)


@router.get("/console/{name}")
async def get_console_file(name: str) -> FileResponse:
    if name not in _FILES:
        raise NotFound("There is no such file. The console is at /.")
    return FileResponse(_FILES[name], headers=_HEADERS)
