"""The manual's examples run, its links lead somewhere, and it names every setting."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from service.settings import Settings
from tests.stack import EXAMPLES, run_command

ROOT = EXAMPLES.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ADDRESS = re.compile(r"(http://)?(localhost|127\.0\.0\.1):8000")
STRICT_CURL = 'curl() { command curl --silent --show-error --fail --noproxy "*" "$@"; }\n'


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def examples(language, marker):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(blocks(page, language))
        if re.search(marker, block, re.MULTILINE)
    ]


@pytest.fixture
def folder(tmp_path):
    """A place to stand that has the examples, and takes what the commands write."""
    (tmp_path / "examples").symlink_to(EXAMPLES)
    return tmp_path


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.parametrize("script", examples("sh", r"\bcurl "))
def test_a_curl_example_runs(service, folder, script):
    api = service.api
    job = api.finish(json.loads((EXAMPLES / "tasc.json").read_text()))
    ran = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", STRICT_CURL + ADDRESS.sub(service.url, script)],
        cwd=folder,
        env=os.environ | {"JOB": job["id"]},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    newest = api.get("/v1/jobs").json()["items"][0]
    assert api.wait(newest)["status"] == "succeeded"
    api.delete("/v1/schedules/nightly")


@pytest.mark.parametrize("text", examples("json", r'"panel"'))
def test_an_example_request_runs(api, text):
    request = json.loads(text)
    name = request["data"]["dataset"]
    api.upload(name, EXAMPLES / f"{name}.csv")
    if request.get("estimator", {}).get("method") == "synctwin":
        request["estimator"]["steps"] = 20
    assert api.finish(request)["summary"]["estimate"] is not None


@pytest.mark.parametrize("script", examples("sh", r"^(\.venv/bin/)?elsewise (run|plan) "))
def test_a_command_line_example_runs(service, folder, monkeypatch, script):
    monkeypatch.chdir(folder)
    for line in script.replace("\\\n", " ").splitlines():
        if words := shlex.split(line, comments=True):
            ran = run_command(*words[1:], "--url", service.url, "--no-report")
            assert ran.returncode == 0, ran.stderr


@pytest.mark.filterwarnings("ignore::elsewise.ElsewiseWarning")
@pytest.mark.parametrize("program", examples("python", r"^import elsewise$"))
def test_a_python_example_runs(service, folder, monkeypatch, capsys, program):
    monkeypatch.chdir(folder)
    exec(ADDRESS.sub(service.url, program), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"


def test_every_setting_is_documented():
    page = Path(ROOT, "docs/operations/running.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in page] == []
