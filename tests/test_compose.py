"""Checks the Compose file without an engine. No image is built or run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from service.cli.main import app
from service.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
SECRETS = {"POSTGRES_PASSWORD": "one", "REDIS_PASSWORD": "two"}


def config(secrets):
    compose = Path(sys.executable).with_name("docker-compose")
    return subprocess.run(
        [compose, "--env-file", os.devnull, "--profile", "gpu", "config", "--format", "json"],
        cwd=ROOT,
        env={"PATH": os.environ["PATH"], **secrets},
        capture_output=True,
        text=True,
    )


def test_the_file_is_valid_and_names_real_commands_and_settings():
    checked = config(SECRETS)
    assert checked.returncode == 0, checked.stderr
    services = json.loads(checked.stdout)["services"]
    roles = {"migrate", "api", "worker", "short-worker", "gpu-worker", "scheduler"}
    assert set(services) == {"postgres", "redis", *roles}
    assert [name for name, service in services.items() if "ports" in service] == ["api"]
    assert [name for name, service in services.items() if "healthcheck" not in service] == [
        "migrate"
    ]
    commands = typer.main.get_command(app).commands
    for role in roles:
        name, *arguments = services[role]["command"]
        commands[name].make_context(name, arguments)
        for setting in services[role]["environment"]:
            if setting.startswith("ELSEWISE_"):
                assert setting.removeprefix("ELSEWISE_").lower() in Settings.model_fields


@pytest.mark.parametrize("missing", SECRETS)
def test_no_secret_has_a_default(missing):
    refused = config({name: value for name, value in SECRETS.items() if name != missing})
    assert refused.returncode != 0
    assert missing in refused.stderr
