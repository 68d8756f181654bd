"""The tutorial's commands run in order, and give what it says."""

import re
import shutil
import subprocess

import pytest

from tests.stack import EXAMPLES
from tests.test_docs import ADDRESS, STRICT_CURL, blocks

PAGE = EXAMPLES.parent / "docs/start/tutorial.md"


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_from_the_export_to_the_final_report(service, api, tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    script = ADDRESS.sub(service.url, "".join(blocks(PAGE, "sh tutorial")))
    command = ["bash", "-euo", "pipefail", "-c", STRICT_CURL + script]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr

    plan = (tmp_path / "plan.html").read_text()
    assert "philadelphia, phoenix and tampa" in plan and "2.7%" in plan
    assert re.search("Keep going|You may stop", (tmp_path / "nightly.html").read_text())
    assert "You may stop: after 14 of 14" in (tmp_path / "final.html").read_text()
    last = api.get("/v1/jobs?dataset=shop&status=succeeded").json()["items"][0]
    lift = api.result(last)["look"]["relative_effect"]
    assert 0 < lift["lower"] < 0.05 < lift["upper"]
