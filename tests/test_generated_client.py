"""A client generated from the committed OpenAPI document works against the real service."""

import importlib
import json
import subprocess
import sys

import pytest

from tests.stack import EXAMPLES, prop99_request

DOCUMENT = EXAMPLES.parent / "openapi" / "openapi.json"
PACKAGE = "generated_elsewise"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    top = tmp_path_factory.mktemp("client")
    (top / "config.json").write_text('{"post_hooks": []}')  # They only tidy the code.
    generator = [sys.executable, "-m", "openapi_python_client", "generate", "--fail-on-warning"]
    options = ["--path", DOCUMENT, "--meta=none", "--config=config.json", "--output-path", PACKAGE]
    finished = subprocess.run([*generator, *options], cwd=top, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(top)
        yield top / PACKAGE


def generated(module):
    return importlib.import_module(f"{PACKAGE}.{module}")


@pytest.fixture
def client(folder, service):
    with generated("client").Client(
        service.url, raise_on_unexpected_status=True, httpx_args={"trust_env": False}
    ) as connected:
        yield connected


def upload(client, name, file):
    with (EXAMPLES / file).open("rb") as content:
        body = generated("types").File(payload=content)
        return generated("api.datasets.upload_dataset").sync(name, client=client, body=body)


def finish(client, request):
    job = generated("api.jobs.submit_job").sync(client=client, body=request)
    while job.status in ("queued", "running"):
        job = generated("api.jobs.get_job").sync(job.id, client=client, prefer="wait=30")
    assert job.status == "succeeded", job.error
    return job, generated("api.jobs.get_result").sync(job.id, client=client)


def test_no_operation_or_model_is_skipped(folder):
    document = json.loads(DOCUMENT.read_bytes())
    operations = {op["operationId"] for path in document["paths"].values() for op in path.values()}
    assert {file.stem for file in folder.glob("api/*/[!_]*.py")} == operations
    classes = {name.lower() for name in generated("models").__all__}
    assert not [name for name in document["components"]["schemas"] if name.lower() not in classes]


def test_it_uploads_submits_and_reads_a_result(client, api):
    models = generated("models")
    dataset = upload(client, "generated", "prop99.csv")
    assert (dataset.rows, dataset.columns) == (1209, ["state", "year", "cigsale"])
    treated = models.PanelSpecTreatedType0.from_dict({"California": 1989})
    request = models.JobRequest(
        data=models.DataSource(dataset=dataset.name),
        panel=models.PanelSpec(unit="state", time="year", outcome="cigsale", treated=treated),
        estimator=models.TascOptions(dimension=2),
    )
    job, result = finish(client, request)

    by_hand = api.run(prop99_request(estimator={"method": "tasc", "dimension": 2}))
    assert isinstance(job.request.estimator, models.TascOptions)
    assert isinstance(result, models.EffectsResult)
    assert result.att.estimate == by_hand["att"]["estimate"]
    assert result.units[0].counterfactual == by_hand["units"][0]["counterfactual"]
    parameters = generated("api.jobs.get_parameters").sync(job.id, client=client)
    assert isinstance(parameters.cohorts[0].model, models.TascModel)
    chart = generated("api.reports.get_chart").sync(
        job.id, "effects", models.GetChartFormat.PNG, client=client
    )
    assert chart.payload.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("example", "options"),
    [
        ("blips", {"rank": 2}),
        ("auto", {}),
        ("tsc", {"shrink": 0.5}),
        ("robust_sc", {"rank": "auto"}),
    ],
)
def test_it_loses_nothing_of_a_request_or_a_result(client, api, example, options):
    request = json.loads((EXAMPLES / f"{example}.json").read_bytes())
    request["estimator"] |= options
    upload(client, request["data"]["dataset"], request["data"]["dataset"] + ".csv")
    job, result = finish(client, generated("models").JobRequest.from_dict(request))
    links = job.to_dict()
    assert job.request.to_dict() == api.job(links)["request"]
    assert result.to_dict() == api.result(links)


def test_it_reads_a_refusal(client):
    request = generated("models").JobRequest.from_dict(prop99_request(seed=-1))
    problem = generated("api.jobs.submit_job").sync(client=client, body=request)
    assert (problem.status, problem.errors[0].pointer) == (422, "/seed")
