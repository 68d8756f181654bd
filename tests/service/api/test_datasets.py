from concurrent.futures import ThreadPoolExecutor

from tests.stack import EXAMPLES, endless_request, prop99_request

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
