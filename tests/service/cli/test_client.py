"""Servers that are down, locked, or not Elsewise at all."""

import socket

import pytest

from service.schemas.problems import TooManyJobs, Unauthorized
from tests.service.cli.commands import PROP99
from tests.stub_server import refusal, stub_server

server = pytest.fixture(stub_server)


@pytest.fixture(autouse=True)
def _no_first_retry(monkeypatch):
    monkeypatch.setattr("service.cli.session._BRIEF_SECONDS", 0)


def test_nothing_listens(elsewise):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://me:secret@127.0.0.1:{unused.getsockname()[1]}"
        finished = elsewise("run", *PROP99, "--url", url)
    assert finished.code == 5 and "Cannot reach http://127.0.0.1:" in finished.err
    assert "secret" not in finished.err


@pytest.mark.parametrize(
    "answer", [(200, "<html>"), (200, "{}"), (404, "<html>"), (500, "[]"), (301, "")]
)
def test_another_kind_of_server_is_sent_no_data(elsewise, server, answer):
    server.answers = [answer]
    finished = elsewise("run", *PROP99, "--url", server.url)
    assert finished.code == 5 and "does not answer like Elsewise" in finished.err
    assert len(server.keys) == 1


def test_a_wrong_path_on_the_real_service(elsewise, service):
    finished = elsewise("run", *PROP99, "--url", f"{service.url}/v1")
    assert finished.code == 5 and "ends before /v1" in finished.err


def test_the_key_comes_from_the_flag_or_the_environment(elsewise, server, monkeypatch):
    server.answers = [refusal(Unauthorized("No."))]
    study = ["run", *PROP99, "--url", server.url]
    assert "needs an API key" in elsewise(*study).err
    monkeypatch.setenv("ELSEWISE_API_KEY", "first\n")
    elsewise(*study)
    finished = elsewise(*study, "--key", "second")
    assert server.keys == [None, "Bearer first", "Bearer second"]
    assert finished.code == 6 and "--key" in finished.err and "second" not in finished.err
    assert elsewise(*study, "--key", "kéy").code == 2


def test_a_busy_service(elsewise, server):
    server.answers = [refusal(TooManyJobs("Wait for some to end."))]
    finished = elsewise("run", *PROP99[1:], "--url", server.url, "--dataset", "sales")
    assert (finished.code, finished.err) == (5, "elsewise: Wait for some to end.\n")
