import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from service.api.waiting import MAX_WAIT_SECONDS
from service.methods.union import OPTIONS_BY_METHOD
from tests.stack import (
    EXAMPLES,
    PROP99_PANEL,
    Api,
    endless_request,
    eventually,
    prop99_request,
)

PROBLEM = "urn:elsewise:problem:"


def prop99_rows():
    lines = (EXAMPLES / "prop99.csv").read_text().splitlines()[1:]
    cells = (line.split(",") for line in lines)
    return [{"state": s, "year": int(y), "cigsale": float(c)} for s, y, c in cells]


def test_a_minimal_request_gets_its_defaults_and_its_version_pinned(api):
    response = api.post(
        "/v1/jobs",
        json={"data": {"dataset": "prop99"}, "panel": PROP99_PANEL},
        headers={"Prefer": "respond-async, wait=600"},
    )
    assert response.status_code == 202
    assert response.headers["preference-applied"] == f"wait={MAX_WAIT_SECONDS}"
    job = api.wait(response.json())
    assert response.headers["location"] == f"/v1/jobs/{job['id']}"
    assert (job["status"], job["attempts"], job["error"]) == ("succeeded", 1, None)
    assert job["request"]["data"] == {"dataset": "prop99", "version": 1}
    assert job["request"]["estimator"]["method"] == "auto"
    assert job["request"]["inference"]["method"] == "placebo"
    assert job["progress"]["done"] == job["progress"]["total"]
    assert job["created_at"] < job["started_at"] < job["finished_at"]
    result = api.result(job)
    assert job["summary"] == result["att"]
    assert next(iter(job)) == "id"  # Shell scripts cut it out by its place.
    for name in ("verdict", "total_effect", "total_lift"):
        assert job[name] == result[name] is not None


def test_a_stored_request_can_be_sent_again(api):
    job = api.finish(prop99_request())
    again = api.finish(job["request"])
    assert again["request"] == job["request"]
    assert api.result(again) == api.result(job)


def test_inline_rows_give_the_datasets_answer_and_are_left_out_of_the_job(api):
    inline = api.finish(prop99_request(data={"rows": prop99_rows()}))
    assert inline["request"]["data"] == {"dataset": None, "version": None}
    assert inline["summary"] == api.finish(prop99_request())["summary"]


def test_a_running_job_shows_progress_has_no_result_and_can_be_canceled(api):
    job = api.started(api.submit(endless_request()))
    eventually(lambda: api.job(job)["progress"]["stage"] not in ("running", "loading"))
    waited = api.get(job["links"]["self"], headers={"Prefer": "wait=1"}).json()
    assert waited["status"] == "running"
    for link in ("result", "result_csv", "parameters", "report"):
        refused = api.get(job["links"][link])
        assert (refused.status_code, refused.json()["type"]) == (409, PROBLEM + "no-result")
    assert api.delete(job["links"]["self"]).status_code == 409

    canceled = api.post(job["links"]["cancel"]).json()
    assert canceled["status"] == "canceled"
    assert api.post(job["links"]["cancel"]).json() == canceled
    assert api.get(job["links"]["result"]).status_code == 409
    assert api.delete(job["links"]["self"]).status_code == 204
    assert api.get(job["links"]["self"]).status_code == 404


def test_canceling_a_finished_job_changes_nothing(api):
    job = api.finish(prop99_request())
    assert api.post(job["links"]["cancel"]).json() == job


def test_a_job_past_its_timeout_fails_with_the_reason(api):
    job = api.wait(api.submit(endless_request(timeout_seconds=0.5)))
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert job["error"]["type"] == PROBLEM + "timed-out"
    assert "timeout_seconds" in job["error"]["detail"]


def test_listing_filters_and_pages_newest_first(api):
    batch = str(uuid.uuid4())
    api.upload("listed", EXAMPLES / "prop99.csv")
    made = [
        api.finish(
            prop99_request(method, data={"dataset": "listed"}, labels={batch: f"a'=%{index % 2}"})
        )["id"]
        for index, method in enumerate(["sc", "tasc", "sc", "sc", "tasc"])
    ]

    def listed(**query):
        return [job["id"] for job in api.get("/v1/jobs", params=query).json()["items"]]

    pages, query = [], {"label": batch, "limit": 2}
    while query.get("cursor", "") is not None:
        page = api.get("/v1/jobs", params=query).json()
        pages.append([job["id"] for job in page["items"]])
        query["cursor"] = page["next_cursor"]
    assert pages == [[made[4], made[3]], [made[2], made[1]], [made[0]]]
    assert listed(label=f"{batch}=a'=%1") == [made[3], made[1]]
    assert listed(dataset="listed", method="tasc") == [made[4], made[1]]
    assert listed(dataset="listed", status="succeeded") == made[::-1]
    assert listed(dataset="listed", status="failed") == []
    assert api.get("/v1/jobs", params={"state": "failed"}).status_code == 422


def test_a_colon_in_a_label_filter_may_be_in_the_key_in_the_value_or_between(api):
    app = str(uuid.uuid4())
    in_key, between, in_value = (
        api.finish(prop99_request("sc", labels=labels))["id"]
        for labels in ({f"{app}:team": "growth"}, {app: "team"}, {app: "team:growth"})
    )
    for label, wanted in {
        f"{app}:team": [between, in_key],
        f"{app}:team:growth": [in_value, in_key],
        f"{app}:team=growth": [in_key],
        f"{app}=team": [between],
        f"{app}=team:growth": [in_value],
        app: [in_value, between],
        f"{app}:growth": [],
        f"{app}:": [],
        app + ":" * 900: [],
    }.items():
        found = api.get("/v1/jobs", params={"label": label}).json()["items"]
        assert [job["id"] for job in found] == wanted, label


def test_an_idempotency_key_gives_one_job_however_many_send_it_at_once(service):
    key = str(uuid.uuid4())
    request = prop99_request(labels={"key": key})
    together = threading.Barrier(12)

    def send(body):
        with Api(service.url) as client:
            together.wait()
            return client.post("/v1/jobs", content=body, headers={"Idempotency-Key": key})

    spellings = [json.dumps(request), json.dumps(request, indent=1, sort_keys=True)] * 6
    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(send, spellings))
    assert {answer.status_code for answer in answers} == {202}
    stored = service.api.get("/v1/jobs", params={"label": f"key={key}"}).json()["items"]
    assert {answer.json()["id"] for answer in answers} == {stored[0]["id"]}
    assert len(stored) == 1

    other = service.api.post(
        "/v1/jobs", json=request | {"seed": 1}, headers={"Idempotency-Key": key}
    )
    assert other.status_code == 422
    assert "Idempotency-Key" in other.json()["detail"]


@pytest.mark.parametrize(
    ("change", "pointer", "words"),
    [
        ({"data": {"dataset": "nowhere"}}, "/data/dataset", "'nowhere'"),
        ({"data": {"dataset": "prop99", "version": 9}}, "/data/version", "version 9"),
        ({"data": {}}, "/data", "either dataset or rows"),
        ({"sead": 1}, "/sead", "unknown"),
        ({"estimator": {"method": "robust_sc", "rank": True}}, "/estimator/rank", "a number"),
        ({"timeout_seconds": True}, "/timeout_seconds", "a number"),
        ({"labels": {"a=b": "c"}}, "/labels/a=b", "in a filter"),
        ({"estimator": {"method": "lasso"}}, "/estimator/method", "'lasso' is unknown"),
        ({"estimator": {"method": "sc", "dimension": 2}}, "/estimator/dimension", "unknown"),
        ({"estimator": {"method": "tasc", "dimension": 0}}, "/estimator/dimension", "1"),
        ({"estimator": {"method": "tasc", "dimension": 30}}, "/estimator/dimension", "too large"),
        ({"estimator": {"from_job": str(uuid.UUID(int=1))}}, "/estimator/from_job", "no job"),
        ({"inference": {"method": "bootstrap"}}, "/inference/method", "placebo, model, none"),
        ({"labels": {"a/b": "x\0"}}, "/labels/a~1b", "cannot hold a NUL"),
        ({"panel": PROP99_PANEL | {"outcome": "sales"}}, "/panel/outcome", "sales"),
    ],
)
def test_a_bad_request_is_refused_with_a_pointer_to_its_fault(api, change, pointer, words):
    response = api.post("/v1/jobs", json=prop99_request() | change)
    assert (response.status_code, response.headers["content-type"]) == (
        422,
        "application/problem+json",
    )
    problem = response.json()
    assert problem["type"] == PROBLEM + "invalid-input"
    assert [error["pointer"] for error in problem["errors"]] == [pointer]
    assert words in problem["detail"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "not valid JSON"),
        (b'{"data": "\xff"}', "not valid JSON"),
        (b'{"labels": {"a": "\\ud800"}}', "not valid JSON"),
        (b"[]", "must be a JSON object"),
        (b"[" * 33 + b"]" * 33, "ELSEWISE_MAX_JSON_DEPTH=32"),
        (b"[" * 100_000, "ELSEWISE_MAX_JSON_DEPTH=32"),
    ],
    ids=["empty", "not-utf8", "surrogate", "array", "deep", "very-deep"],
)
def test_a_body_that_is_no_request_is_refused(api, body, words):
    response = api.post("/v1/jobs", content=body)
    assert response.status_code == 422
    assert words in response.json()["detail"]


def test_unknown_routes_and_jobs_are_problems(api):
    for response, status in (
        (api.get("/v1/nothing"), 404),
        (api.patch("/v1/jobs"), 405),
        (api.get("/v1/jobs/not-an-id"), 404),
        (api.post(f"/v1/jobs/{uuid.uuid4()}/cancel"), 404),
    ):
        assert response.status_code == response.json()["status"] == status
        assert response.headers["content-type"] == "application/problem+json"


def test_from_job_inherits_the_options_and_protects_its_source(api):
    first = api.finish(prop99_request(estimator={"method": "tasc", "dimension": 3}))
    reuse = api.finish(prop99_request(estimator={"from_job": first["id"]}))
    assert reuse["request"]["estimator"] == first["request"]["estimator"] | {
        "from_job": first["id"]
    }
    refusal = api.refusal(prop99_request(estimator={"from_job": first["id"], "dimension": 2}))
    assert refusal["errors"][0]["pointer"] == "/estimator/dimension"
    assert api.delete(first["links"]["self"]).status_code == 204
    assert api.result(reuse)["att"]["estimate"] == pytest.approx(first["summary"]["estimate"])


def test_every_method_is_described_with_bounded_counts(api):
    items = api.get("/v1/estimators").json()["items"]
    assert [item["method"] for item in items if item["default"]] == ["auto"]
    assert [item["method"] for item in items] == list(OPTIONS_BY_METHOD)
    # An action or a period may be a whole number, but counts nothing.
    for item in items:
        assert item["use_when"] and item["needs"]
        for name, option in item["options"]["properties"].items():
            for choice in option.get("anyOf", [option]):
                if choice.get("type") == "integer" and not name.startswith(("control", "fit_")):
                    assert "maximum" in choice, (item["method"], name)


@pytest.mark.parametrize("probe", ["/healthz", "/readyz"])
def test_probes_answer_head(api, probe):
    assert api.head(probe).status_code == 200
