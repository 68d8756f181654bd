"""Every ELSEWISE_* setting. docs/operations/running.md describes them."""

import logging
import os
import re
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

MB = 1024 * 1024
HostList = Annotated[tuple[str, ...], NoDecode]


class SetupError(Exception):
    """The operator must mend something. The command line prints this as a sentence."""


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="ELSEWISE_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    database_url: SecretStr | None = None
    broker_url: SecretStr | None = None
    database_url_file: Path | None = None
    broker_url_file: Path | None = None
    database_pool_size: int = Field(10, ge=1)
    data_dir: Path | None = None
    cache_dir: Path | None = None

    auth: Literal["required", "until_first_key", "off"] | None = None
    allowed_hosts: HostList = ()
    cors_origins: HostList = ()
    root_path: str = ""

    lease_seconds: float = Field(30, ge=1)
    drain_seconds: float = Field(5, ge=0)
    max_job_memory_bytes: int = Field(8192 * MB, ge=1)
    retention_days: float | None = Field(None, gt=0)
    heartbeat_file: Path | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    webhook_hosts: HostList = ()
    webhook_retry_seconds: float = Field(2, gt=0)

    max_upload_bytes: int = Field(256 * MB, ge=1)
    max_unpacked_bytes: int = Field(2048 * MB, ge=1)
    max_rows: int = Field(20_000_000, ge=1)
    max_cells: int = Field(20_000_000, ge=1)
    max_json_bytes: int = Field(32 * MB, ge=1)
    max_json_depth: int = Field(32, ge=1, le=200)
    max_unfinished_jobs: int = Field(10_000, ge=1)
    max_schedules: int = Field(10_000, ge=1)
    max_stored_bytes: int = Field(1024 * 1024 * MB, ge=1)
    max_api_memory_bytes: int = Field(2048 * MB, ge=1)
    max_stall_seconds: float = Field(60, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _read_url_files(cls, values: dict[str, Any]) -> dict[str, Any]:
        for name in ("database_url", "broker_url"):
            if file := values.get(f"{name}_file"):
                variable = f"ELSEWISE_{name.upper()}"
                if values.get(name):
                    raise SetupError(f"Set {variable} or {variable}_FILE, not both.")
                values[name] = _read_secret(Path(file), f"{variable}_FILE")
        return values

    @field_validator("allowed_hosts", "webhook_hosts", "cors_origins", mode="before")
    @classmethod
    def _split_hosts(cls, value: object) -> object:
        if isinstance(value, str):
            return tuple(host.strip().lower() for host in value.split(",") if host.strip())
        return value

    @field_validator("cors_origins")
    @classmethod
    def _whole_origins(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"https?://[^/*\s]+/?", origin) for origin in origins):
            raise ValueError("list each origin as a scheme and a host, such as https://example.com")
        return tuple(origin.rstrip("/") for origin in origins)

    @field_validator("root_path")
    @classmethod
    def _plain_prefix(cls, path: str) -> str:
        if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?", path):
            raise ValueError("give a path of letters, digits and dashes, such as /elsewise")
        return path.rstrip("/")

    def required_url(self, name: Literal["database_url", "broker_url"]) -> str:
        url: SecretStr | None = getattr(self, name)
        if url is None:
            raise SetupError(
                f"Set ELSEWISE_{name.upper()}, or run `elsewise serve`, which has its own servers."
            )
        return url.get_secret_value()

    def limit(self, name: str) -> str:
        """Name a limit and its value, for a refusal's detail."""
        return f"ELSEWISE_{name.upper()}={getattr(self, name)}"


def _read_secret(file: Path, variable: str) -> str:
    """No message quotes the path, which may be the secret itself, put there by mistake."""
    try:
        lines = file.read_text("utf-8-sig", errors="replace").strip().splitlines()
    except OSError as error:
        raise SetupError(f"Cannot read the file that {variable} names: {error.strerror}.") from None
    if len(lines) != 1:
        raise SetupError(f"The file that {variable} names must hold the URL, on one line.")
    return lines[0]


def warn_of_misspelt_settings() -> None:
    """Only near misses count, since Kubernetes sets variables such as ELSEWISE_PORT by itself."""
    known = Settings.model_fields
    for variable in os.environ:
        prefix, _, name = variable.lower().partition("_")
        if prefix == "elsewise" and name not in known:
            for meant in get_close_matches(name, known, n=1, cutoff=0.6):
                logging.getLogger(__name__).warning(
                    "%s is ignored. Did you mean ELSEWISE_%s?", variable, meant.upper()
                )


@cache
def get_settings() -> Settings:
    return Settings()
