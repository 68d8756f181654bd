"""`elsewise run --url` amid lost answers, rivals, growing files and full disks."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from service.cli import session
from tests.proxy import ask_to_sign_in, be_down, lose_answer, relay
from tests.service.cli.commands import PROP99

proxy = pytest.fixture(relay)
QUICK = [*PROP99, "--method", "sc", "--inference", "none", "--no-report"]


def test_every_step_is_repeated_and_takes_effect_once(elsewise, proxy, api):
    name = "cli-repeated"
    proxy.accidents = {"GET": be_down, "PUT": lose_answer, "POST": lose_answer}
    finished = elsewise("run", *QUICK, "--url", proxy.url, "--dataset", name)
    assert finished.code == 0, finished.err
    [job] = api.get("/v1/jobs", params={"dataset": name}).json()["items"]
    assert job["request"]["data"]["version"] == 1


def test_a_name_that_is_taken_meanwhile_is_not_overwritten(elsewise, proxy, api):
    def come_first(forward):
        api.upload("cli-rival", "a,b\n1,2\n")
        return forward()

    proxy.accidents["PUT"] = come_first
    finished = elsewise("run", *QUICK, "--url", proxy.url, "--dataset", "cli-rival")
    assert finished.code == 3 and "--new-version" in finished.err
    assert api.get("/v1/datasets/cli-rival").json()["version"] == 1


def test_a_sign_in_page_is_not_written(elsewise, proxy, tmp_path):
    proxy.accidents["result.csv"] = ask_to_sign_in
    (file := tmp_path / "effects.csv").write_text("earlier")
    finished = elsewise("run", *QUICK, "--url", proxy.url, "--csv", file)
    assert finished.code == 5 and "CSV not written" in finished.err
    assert file.read_text() == "earlier"


def test_a_growing_file_is_refused(run, api, tmp_path, monkeypatch):
    def grow(stage, *_):
        if stage == "uploading":
            with file.open("a") as stream:
                stream.write("a,1\n")

    (file := tmp_path / "growing.csv").write_text("u,y\n" + "a,1\n" * 300_000)
    monkeypatch.setattr(session, "progress_bar", lambda: nullcontext(grow))
    finished = run(file, *QUICK[1:], "--dataset", "cli-growing")
    assert finished.code == 3 and "growing.csv changed while" in finished.err
    assert api.get("/v1/datasets/cli-growing").status_code == 404


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_standard_output(run, monkeypatch):
    # Closing it would fail if the command left anything to flush, as would Python's exit.
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        finished = run(*QUICK, "--json")
    assert finished.code == 1 and "Cannot write to standard output: No space" in finished.err
