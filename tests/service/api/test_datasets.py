from concurrent.futures import ThreadPoolExecutor
from operator import ge, le
from uuid import uuid4

import polars as pl

from tests.stack import EXAMPLES, endless_request, eventually, prop99_request

CSV = (EXAMPLES / "prop99.csv").read_bytes()


def test_versions_count_up_and_equal_bytes_make_none(api):
    first = api.put("/v1/datasets/versioned", content=CSV)
    assert first.status_code == 201
    assert first.json()["rows"] == 39 * 31
    assert first.json()["columns"] == ["state", "year", "cigsale"]
    again = api.put("/v1/datasets/versioned", files={"file": ("any name.txt", CSV)})
    assert (again.status_code, again.json()) == (200, first.json())

    changed = CSV.replace(b"California,2000,41", b"California,2000,51")
    assert api.upload("versioned", changed)["version"] == 2
    assert api.get("/v1/datasets/versioned", params={"version": 1}).json() == first.json()
    listed = api.get("/v1/datasets").json()["items"]
    assert [item["version"] for item in listed if item["name"] == "versioned"] == [2]

    old = api.run(prop99_request(data={"dataset": "versioned", "version": 1}))["att"]["estimate"]
    new = api.run(prop99_request(data={"dataset": "versioned"}))["att"]["estimate"]
    assert round(new - old, 9) == round(10 / 12, 9)


def test_uploads_at_once_each_get_a_number_of_their_own(api):
    with ThreadPoolExecutor(6) as pool:
        uploads = pool.map(lambda n: api.upload("raced", f"unit,y\na,{n}\n"), range(6))
    assert sorted(upload["version"] for upload in uploads) == [1, 2, 3, 4, 5, 6]


def test_a_dataset_can_be_deleted_only_when_no_job_needs_it(api):
    api.upload("needed", CSV)
    finished = api.finish(prop99_request(data={"dataset": "needed"}))
    running = api.submit(endless_request(data={"dataset": "needed"}))
    refused = api.delete("/v1/datasets/needed")
    api.post(running["links"]["cancel"])
    assert refused.status_code == 409
    assert "unfinished job" in refused.json()["detail"]

    assert api.delete("/v1/datasets/needed").status_code == 204
    assert api.get("/v1/datasets/needed").status_code == 404
    assert api.result(finished)["att"] == finished["summary"]


def test_a_bad_name_or_form_is_explained(api):
    assert "letters, digits" in api.put("/v1/datasets/a b", content=CSV).json()["detail"]
    stray = api.put("/v1/datasets/form", files={"file": ("a.csv", CSV)}, data={"sheet": "2"})
    assert stray.status_code == 422
    assert "options in the query" in stray.json()["detail"]


def versions(api, name, **paging):
    return api.get(f"/v1/datasets/{name}/versions", params=paging).json()


def test_deleting_a_version_leaves_the_others_and_its_number_is_never_used_again(api):
    path = "/v1/datasets/pruned"
    for number in (1, 2, 3):
        api.upload("pruned", f"u,y\na,{number}\n")
    page = versions(api, "pruned", limit=2)
    rest = versions(api, "pruned", cursor=page["next_cursor"])
    assert [each["version"] for each in page["items"] + rest["items"]] == [3, 2, 1]

    assert [api.delete(f"{path}?version={n}").status_code for n in (1, 3, 3)] == [204, 204, 404]
    listed = {each["name"]: each["version"] for each in api.get("/v1/datasets").json()["items"]}
    assert listed["pruned"] == api.get(path).json()["version"] == 2
    assert api.get(f"{path}/data.csv").text == "u,y\na,2\n"
    assert api.delete(f"{path}?version=2").status_code == 204
    assert api.get(path).status_code == api.get(f"{path}/versions").status_code == 404
    assert api.upload("pruned", "u,y\na,3\n")["version"] == 4


def test_every_delete_refuses_a_parameter_that_it_does_not_know(api):
    api.upload("spared", "u,y\na,1\n")
    paths = api.get("/openapi.json").json()["paths"]
    deletable = [path for path, operations in paths.items() if "delete" in operations]
    assert len(deletable) >= 3
    for path in deletable:
        for query in ("versoin=1", "version=", "version=1&version=2"):
            response = api.delete(f"{path.format(name='spared', id=uuid4())}?{query}")
            assert response.status_code == 422, (path, query)
    for body in ({"data": {"version": 1}}, {"json": {"version": 1}}):
        assert api.request("DELETE", "/v1/datasets/spared", **body).status_code == 422
    assert api.request("DELETE", "/v1/datasets/spared", json={}).status_code == 204


def test_a_version_that_a_job_or_a_schedule_needs_stays(api):
    api.upload("needed", EXAMPLES / "prop99.csv")
    request = endless_request(data={"dataset": "needed"})
    job = api.submit(request)
    assert "unfinished job" in api.delete("/v1/datasets/needed?version=1").json()["detail"]
    api.post(job["links"]["cancel"])
    api.put("/v1/schedules/needs", json={"on_new_data": True, "job": request, "paused": True})
    assert "schedule 'needs'" in api.delete("/v1/datasets/needed?version=1").json()["detail"]
    api.delete("/v1/schedules/needs")
    assert api.delete("/v1/datasets/needed?version=1").status_code == 204


def test_appends_give_the_result_of_one_upload_and_start_a_schedule(api):
    whole = pl.read_csv(EXAMPLES / "prop99.csv", infer_schema=False)
    early, late = (whole.filter(test(pl.col("year"), pl.lit("1995"))) for test in (le, ge))
    stale = pl.when(pl.col("year") == "1995").then(pl.lit("0")).otherwise("cigsale")
    api.upload("extended", early.with_columns(cigsale=stale).write_csv())
    request = prop99_request("sc", data={"dataset": "extended"})
    schedule = api.put("/v1/schedules/on-data", json={"on_new_data": True, "job": request}).json()
    assert (schedule["cron"], schedule["next_run_at"], schedule["paused"]) == (None, None, False)

    path, once = "/v1/datasets/extended/rows?key=state&key=year", {"Idempotency-Key": "night"}
    first, again = (api.post(path, content=late.write_csv(), headers=once) for _ in range(2))
    assert (first.status_code, again.status_code) == (201, 200)
    assert first.json() == again.json()
    assert (first.json()["version"], first.json()["rows"]) == (2, len(whole))

    [run] = eventually(lambda: api.get("/v1/schedules/on-data/runs").json()["items"])
    assert api.result(api.wait(run)) == api.run(prop99_request("sc"))
    api.delete("/v1/schedules/on-data")
    assert api.post("/v1/datasets/absent/rows", content="u,y\na,1\n").status_code == 404


def test_a_download_is_the_table_as_read_and_holds_no_formula(api):
    api.upload("export", 'code;=name;y;n\n01001;=1+1;-1.234,5;3\n01002;"Köln;@x";NA;-4\n')
    text = api.get("/v1/datasets/export/data.csv").content.decode("utf-8-sig")
    assert text == "code,'=name,y,n\n01001,'=1+1,-1234.5,3\n01002,Köln;'@x,,-4\n"
    frame = pl.read_parquet(api.get("/v1/datasets/export/data.parquet").content)
    assert frame.rows() == [("01001", "=1+1", -1234.5, 3), ("01002", "Köln;@x", None, -4)]

    held = {"If-None-Match": api.get("/v1/datasets/export/data.csv").headers["etag"]}
    api.upload("export", "u,y\na,1\n")
    assert api.get("/v1/datasets/export/data.csv", headers=held).status_code == 200
    assert api.get("/v1/datasets/export/data.csv?version=1", headers=held).status_code == 304


def test_a_csv_download_keeps_units_apart_that_are_equal_as_numbers(api):
    text = "region,y\n1.1,2.5\n1.10,3.5\n"
    api.upload("regions", text)
    assert api.get("/v1/datasets/regions/data.csv").text == text


def test_a_listing_profiles_only_the_first_columns_of_a_wide_table(api):
    names = [f"c{place}" for place in range(150)]
    uploaded = api.upload("wide", ",".join(names) + "\n" + ",".join(["1"] * 150))
    assert uploaded == api.get("/v1/datasets/wide").json()
    assert [column["name"] for column in uploaded["profile"]] == names
    assert (
        uploaded | {"profile": uploaded["profile"][:100]} in api.get("/v1/datasets").json()["items"]
    )
