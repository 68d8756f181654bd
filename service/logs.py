"""One JSON object a line on standard error, with the request's and the job's id."""

import json
import logging
import re
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
job_id: ContextVar[str | None] = ContextVar("job_id", default=None)

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message", "data"}
# A library's error may quote a connection URL, and a client may put its key where it should not.
_SECRETS = re.compile(
    r"(?<=://)[^/@\s\"]*:[^/\s\"]*(?=@)|\bew_[0-9a-f]{12}_[0-9a-f]+|\bwhsec_[\w+/=]+"
)


class JsonFormatter(logging.Formatter):
    def __init__(self, role: str) -> None:
        super().__init__()
        self._role = role

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "role": self._role,
            "pid": record.process,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            "job_id": job_id.get(),
            "exception": self.formatException(record.exc_info) if record.exc_info else None,
        }
        entry |= {key: value for key, value in vars(record).items() if key not in _STANDARD_FIELDS}
        line = json.dumps({k: v for k, v in entry.items() if v is not None}, default=str)
        return _SECRETS.sub("***", line)


def configure_logging(role: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(role))
    # Libraries speak only from warnings up: below that, httpx logs webhook URLs.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for package in ("service", "workers"):
        logging.getLogger(package).setLevel(level.upper())
