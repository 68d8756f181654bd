import sys
from typing import NamedTuple

import pytest

from service.cli.main import main


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def elsewise(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, which saves its imports, in an empty current folder."""
    monkeypatch.chdir(tmp_path)
    for name in ("ELSEWISE_API_KEY", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["elsewise", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return Finished(ending.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def run(elsewise, service):
    """`elsewise run` on the shared service."""
    return lambda *arguments: elsewise("run", "--url", service.url, *arguments)
