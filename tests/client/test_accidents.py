"""Slips and mishaps that must not cost any data."""

import resource
import uuid
import warnings

import pytest

import elsewise
from elsewise._frames import body_of
from tests.proxy import ask_to_sign_in, be_down, lose_answer, relay
from tests.stack import EXAMPLES, PROP99_PANEL, prop99_request

proxy = pytest.fixture(relay)
TABLE = b"u,y\na,1\n"
QUICK = {"inference": {"method": "none"}}


@pytest.fixture
def remote(proxy):
    with elsewise.Client(proxy.url) as connected:
        yield connected


@pytest.fixture
def name(api):
    """Of a stored dataset."""
    name = api.upload(uuid.uuid4().hex, TABLE)["name"]
    yield name
    api.delete(f"/v1/datasets/{name}")


@pytest.fixture(scope="module")
def job(api):
    return api.finish(prop99_request("sc", **QUICK))["id"]


def test_an_empty_list_does_not_mean_all(client, name):
    for empty in [], ():
        with pytest.raises(ValueError, match="`version` is empty"):
            client.datasets.delete(name, empty)
        with pytest.raises(ValueError, match="`dataset` is empty"):
            client.jobs.list(dataset=empty)
    with pytest.raises(elsewise.InvalidInput):
        client.datasets.delete(name, "")
    with pytest.raises(elsewise.InvalidInput):
        client.datasets.append(name, TABLE, key="")
    assert client.datasets.append(name, TABLE, key=[], missing_values=[]).rows == 2


@pytest.mark.parametrize("odd", ["", "..", "../schedules/daily", None, []])
def test_an_odd_name_is_never_sent(client, odd):
    with pytest.raises(ValueError, match="is not the name"):
        client.datasets.delete(odd)


def test_a_delete_outlasts_an_accident(remote, proxy, api, name):
    remote.schedules.save(name, prop99_request("sc"), cron="0 6 1 1 *")
    for kind, doomed in ("schedules", name), ("datasets", name):
        proxy.accidents["DELETE"] = lose_answer
        getattr(remote, kind).delete(doomed)
        assert api.get(f"/v1/{kind}/{doomed}").status_code == 404
        with pytest.raises(elsewise.NotFound):
            getattr(remote, kind).delete(doomed)


def test_a_delete_that_never_arrived_is_repeated(remote, proxy, api, name):
    proxy.accidents["DELETE"] = be_down
    remote.datasets.delete(name)
    assert api.get(f"/v1/datasets/{name}").status_code == 404


@pytest.mark.parametrize("kind", ["datasets", "schedules"])
def test_a_repeated_delete_spares_a_successor_even_without_etags(remote, proxy, client, name, kind):
    def make():
        client.datasets.upload(name, TABLE)
        client.schedules.save(name, prop99_request("sc"), cron="0 6 1 1 *")

    def make_anew(forward):
        forward()
        make()

    make()
    proxy.passed.remove("ETag")
    proxy.accidents["DELETE"] = make_anew
    with pytest.raises(elsewise.Conflict, match="Delete it again"):
        getattr(remote, kind).delete(name)
    assert client.datasets.get(name)
    client.schedules.delete(name)


def test_a_repeated_delete_spares_a_version_of_the_last_moment(remote, proxy, api, name):
    def come_first(forward):
        api.upload(name, TABLE + b"b,2\n")
        return forward()

    proxy.accidents["DELETE"] = lambda _: proxy.accidents.update(DELETE=come_first)
    with pytest.raises(elsewise.Conflict):
        remote.datasets.delete(name)
    assert remote.datasets.get(name).rows == 2


def test_a_sign_in_page_is_no_success(remote, proxy, name, job, tmp_path):
    file, result = tmp_path / "earlier", remote.jobs.result(job)
    for method, call in [
        ("GET", lambda: remote.datasets.download(name, file)),
        ("GET", lambda: remote.datasets.download(name, tmp_path / "table.parquet")),
        ("GET", lambda: remote.jobs.csv(job)),
        ("GET", lambda: remote.jobs.report(job)),
        ("GET", lambda: result.save_report(file)),
        ("GET", lambda: result.plot("weights")),
        ("DELETE", lambda: remote.datasets.delete(name)),
    ]:
        file.write_text("earlier")
        proxy.accidents[method] = ask_to_sign_in
        with pytest.raises(elsewise.ElsewiseError, match="does not answer like Elsewise"):
            call()
        assert file.read_text() == "earlier"
    assert remote.datasets.download(name, file).read_text().split()[-1] == "a,1"


def test_a_download_without_room_leaves_the_earlier_file(client, tmp_path):
    (file := tmp_path / "table.csv").write_bytes(TABLE)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            client.datasets.download("prop99", file)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert file.read_bytes() == TABLE and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("later", [TABLE + b"b,2\n", TABLE[:4]])
def test_a_file_that_changes_is_not_stored(client, name, tmp_path, later):
    (file := tmp_path / "table.csv").write_bytes(TABLE)
    body, _ = body_of(file)
    file.write_bytes(later)
    with pytest.raises(elsewise.InvalidInput, match=r"table\.csv changed while"):
        client.datasets.append(name, body)
    assert client.datasets.get(name).version == 1


def test_a_dataset_that_stands_in_for_a_missing_file_is_announced(client, api):
    api.upload("absent.csv", EXAMPLES / "prop99.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for data in "absent.csv", client.datasets.get("absent.csv"):
            client.estimate(data, **PROP99_PANEL, method="sc", **QUICK)
    [warning] = [each for each in caught if "no file 'absent.csv'" in str(each.message)]
    assert warning.filename == __file__


def test_a_report_does_not_replace_a_table(client, job, tmp_path):
    (file := tmp_path / "in.csv").write_bytes(TABLE)
    result = client.jobs.result(job)
    with pytest.raises(ValueError, match="Name another file"):
        result.save_report(file)
    assert file.read_bytes() == TABLE
