"""What a release has stored opens, whole, in this one.

Each folder in tests/stored holds a backup and what the API said of it at the time. Never change
one. When a stored format changes, add the next: python -m tests.test_stored_formats FOLDER
"""

import gzip
import json
import sys
import tempfile
from pathlib import Path

import pytest

from tests.stack import EXAMPLES, Api, Service, prop99_request, run_command

SAVED = sorted((Path(__file__).parent / "stored").iterdir())


def save(folder):
    with tempfile.TemporaryDirectory() as scratch, Service(scratch) as service:
        api, paths = service.api, ["/v1/datasets", "/v1/schedules", "/v1/jobs"]
        for example in sorted(EXAMPLES.glob("*.json")):
            request = json.loads(example.read_text())
            name = request["data"]["dataset"]
            api.upload(name, EXAMPLES / f"{name}.csv")
            if name == "statin":
                request["estimator"] |= {"steps": 20, "dimension": 4}
            job = api.finish(request)
            paths += [job["links"]["result"], job["links"]["parameters"]]
        schedule = {"cron": "0 6 * * *", "job": prop99_request(), "paused": True}
        api.put("/v1/schedules/nightly", json=schedule)
        api.wait(api.post("/v1/schedules/nightly/runs").json())
        answers = {path: api.get(path).json() for path in [*paths, "/v1/schedules/nightly/runs"]}
        saved = {"key": service.create_key("default"), "answers": answers}
        folder.mkdir()
        (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(saved).encode()))
        run_command("backup", folder / "backup", "--data-dir", service.data_dir).check_returncode()


def contains(now, then):
    """Answers may gain fields, and nothing else may change."""
    if isinstance(then, dict):
        return all(key in now and contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_a_saved_database_opens_whole_and_its_parameters_still_apply(folder, tmp_path):
    saved = json.loads(gzip.decompress((folder / "answers.json.gz").read_bytes()))
    run_command("restore", folder / "backup", "--data-dir", tmp_path / "data").check_returncode()
    with Service(tmp_path) as service, Api(service.url, saved["key"]) as api:
        for path, answer in saved["answers"].items():
            assert contains(api.get(path).json(), answer), path
        for job in saved["answers"]["/v1/jobs"]["items"]:
            assert api.get(job["links"]["result_csv"]).status_code == 200
            request = job["request"]
            reused = api.finish(
                request | {"estimator": request["estimator"] | {"from_job": job["id"]}}
            )
            then = job["summary"]["estimate"]
            assert reused["summary"]["estimate"] == pytest.approx(then, rel=1e-4), request


if __name__ == "__main__":
    save(Path(sys.argv[1]))
