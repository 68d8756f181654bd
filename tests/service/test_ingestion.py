"""Appends, on a real database."""

import io
import random
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import polars as pl
import pyreadstat
import pytest

from service import ingestion
from service.ingestion import Ingestion
from service.schemas.datasets import AppendOptions
from service.schemas.problems import InvalidInput, LimitExceeded
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.store import datasets, retention, segments
from service.store.inputs import OpenTables
from service.tables.columns import LONG, as_numbers, text_at
from tests.service.tables.samples import workbook


class Dataset:
    def __init__(self, engine, folder):
        self.engine, self.folder, self.settings = engine, folder, Settings()

    def _of(self, content):
        path = self.folder / str(uuid4())
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Ingestion(self.engine, self.settings, "t", "d", path)

    def upload(self, content, **options):
        return self._of(content).upload(ReadOptions(**options))[0]

    def append(self, content, once=None, **options):
        return self._of(content).append(AppendOptions(**options), once, lambda _: None)[0]

    def version(self, number=None):
        return datasets.get_version(self.engine, "t", "d", number)

    def table(self, number=None):
        return OpenTables().open(self.engine, self.version(number).id)

    def rows(self, number=None):
        table = self.table(number)
        return [[text_at(each, row) for each in table.cells.values()] for row in range(table.rows)]

    def numbers(self, name):
        return as_numbers(self.table().cells[name]).tolist()

    def stored_segments(self):
        with self.engine.connect() as connection:
            return connection.exec_driver_sql("SELECT count(*) FROM dataset_segments").scalar()


@pytest.fixture
def dataset(engine, tmp_path):
    return Dataset(engine, tmp_path)


def csv(rows):
    return "\n".join(map(",".join, [["unit", "time", "y"], *rows]))


def test_every_version_equals_a_plain_list_through_merges_revisions_and_deletions(
    dataset, monkeypatch
):
    monkeypatch.setattr(ingestion, "MERGED_APPENDS", 3)
    chooser = random.Random(0)
    cells = [[f"u{unit}", str(time)] for unit in range(8) for time in range(1, 6)]
    history = {1: [[*cell, "0"] for cell in cells[:30]]}
    dataset.upload(csv(history[1]))
    for number in range(2, 45):
        new = [[*cell, str(number)] for cell in chooser.sample(cells, 3)]
        width = chooser.choice([0, 2, 2, 1])
        replaced = [row[:width] for row in new] if width else []
        history[number] = [row for row in history[number - 1] if row[:width] not in replaced] + new
        version = dataset.append(csv(new), key=["unit", "TIME"][:width])
        assert version.description["rows"] == len(history[number])
        assert len(segments.open_segments(dataset.engine, version.id)) <= 6
    appends = [dataset.version(number).appends for number in list(history)[1:]]
    assert 0 in appends and 9 in appends  # It was stored whole again, and merged on two levels.
    for number in chooser.sample(sorted(history), 30):
        datasets.delete_dataset(dataset.engine, "t", "d", number)
        del history[number]
    assert {number: dataset.rows(number) for number in history} == history

    assert retention.delete_expired(dataset.engine, 1e-9) == len(history) - 1
    assert dataset.rows() == history[max(history)]
    in_use = segments.open_segments(dataset.engine, dataset.version().id)
    assert dataset.stored_segments() == len(in_use)


def test_concurrent_appends_lose_nothing_and_a_key_adds_its_rows_once(dataset):
    dataset.upload(csv([["a", "0", "0"]]))
    times = [str(time) for time in range(1, 9)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda time: dataset.append(csv([["a", time, "1"]]), time), times * 2))
    assert sorted(row[1] for row in dataset.rows()) == ["0", *times]
    with pytest.raises(InvalidInput, match="another file"):
        dataset.append(csv([["b", "1", "1"]]), "1")


def parquet(**columns):
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_parquet(buffer)
    return buffer.getvalue()


MEASUREMENTS = "u,y\n" + "".join(f"a,{row}.25\n" for row in range(LONG + 1))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("u,y\na,1\n", "u,z\na,1\n", "lacks .*y.* and adds .*z"),
        ("u,y\na,1\n", "u,y\na,oops\n", "holds numbers .* have .*oops"),
        ("u,y\na,$1\n", "u,y\na,€2\n", "holds numbers"),
        ("u;y\na;1,5\nb;1.234\n", "u,y\na,1.234\n", "decimal comma, but"),
        ("u,y\n01001,1\n12345,1\n", "u,y\n1001,1\n", "01001.* have .*1001"),
        ("u,y\n1001,1\n", "u,y\n01001,1\n", "1001.* have .*01001"),
        ("t,y\n13/02/2020,1\n", "t,y\n02/14/2020,1\n", "holds times"),
        ("t,y\n2020-02-13,1\n", "t,y\n43875,1\n", "holds times"),
        (MEASUREMENTS, "u,y\na,oops\n", "holds numbers"),
        (MEASUREMENTS, "u;y\na;1.234\n", "Set `decimal`"),
    ],
    ids=range(10),
)
def test_rows_that_read_differently_are_refused_and_change_nothing(dataset, old, new, words):
    first = dataset.upload(old)
    with pytest.raises(InvalidInput, match=words):
        dataset.append(new)
    assert dataset.version() == first
    assert dataset.stored_segments() == 1


@pytest.mark.parametrize(
    ("old", "new", "last"),
    [
        ("u;y\na;1\nb;2\n", "y;u\n1,5;a\n", [2, 1.5]),
        ("u;y\na;1,5\n", "u,y\na,2\n", [1.5, 2]),
        ("u,y\na,1.5\n", parquet(u=["b"], y=[0.1 + 0.2]), [1.5, 0.1 + 0.2]),
        (MEASUREMENTS, "u;y\nb;2,5\n", [LONG + 0.25, 2.5]),
    ],
    ids=range(4),
)
def test_another_form_that_reads_the_same_is_accepted(dataset, old, new, last):
    dataset.upload(old)
    dataset.append(new)
    assert dataset.numbers("y")[-2:] == last


def test_an_append_keeps_the_datasets_spellings_of_a_gap(dataset):
    dataset.upload("u,y\na,1\n", missing_values=["-999"])
    dataset.append("u,y\nb,-999\n")
    dataset.append("u,y\nc,-999\n")
    assert dataset.rows() == [["a", "1"], ["b", ""], ["c", ""]]


OLD_MAC = "u,y\nKöln,1\n".encode("mac_roman")
TURKISH = "u,y\nİzmir,1\n".encode("cp1254")


def sheets(day, titles=("Plan", "Actual")):
    return workbook({each: [["u", "y"], [day, 1 if each == "Actual" else 9]] for each in titles})


@pytest.mark.parametrize(
    ("old", "is_named", "option", "new", "last"),
    [
        ("u,y\na,9\n", True, {"decimal": ","}, "u,y\na,1.021\n", ["a", 1021]),
        ("u,y\na,980\n", False, {"decimal": ","}, "u,y\na,1.020\n", ["a", 1020]),
        (sheets("mon"), True, {"sheet": "Actual"}, sheets("tue"), ["tue", 1]),
        (sheets("mon", ["Actual", "Plan"]), False, {"sheet": "Actual"}, sheets("tue"), ["tue", 1]),
        (TURKISH, True, {"encoding": "cp1254"}, TURKISH, ["İzmir", 1]),
        (OLD_MAC, True, {"encoding": "mac_roman"}, OLD_MAC, ["Köln", 1]),
    ],
    ids=range(6),
)
def test_an_append_does_not_guess_against_the_dataset(dataset, old, is_named, option, new, last):
    dataset.upload(old, **(option if is_named else {}))
    dataset.append("u,y\nMuğla,2\n")  # Leaves nothing to guess, and the record stays.
    with pytest.raises(InvalidInput, match=f"`{next(iter(option))}`"):
        dataset.append(new)
    assert dataset.append(new, **option).version == 3
    assert [dataset.rows()[-1][0], dataset.numbers("y")[-1]] == last


def test_an_append_may_guess_the_same_sheet_or_a_new_one(dataset):
    dataset.upload(sheets("mon", ["Actual", "Plan"]))
    dataset.append(sheets("tue", ["Actual", "Plan"]))
    dataset.append(sheets("wed", ["Wednesday", "Plan"]))
    assert dataset.numbers("y") == [1, 1, 9]


@pytest.mark.parametrize(
    ("new", "key", "rows"),
    [(",,a,5", ["id"], None), (",,a,5", ["t", "u"], None), (",2021-04-01,a,5", ["id", "t"], 3)],
)
def test_an_empty_key_replaces_nothing_by_accident(dataset, new, key, rows):
    dataset.upload("id,t,u,y\n,2021-04-01,a,1\n,,a,2\n7,2021-04-02,a,3\n")
    if rows:
        assert dataset.append(f"id,t,u,y\n{new}\n", key=key).description["rows"] == rows
    else:
        with pytest.raises(InvalidInput, match="is a key and has empty cells"):
            dataset.append(f"id,t,u,y\n{new}\n", key=key)


def test_an_append_may_settle_its_own_form(dataset):
    dataset.upload("u;y\nİzmir;980\n".encode("cp1254"), decimal=",", encoding="cp1254")
    dataset.append("u,y\nİzmir,1.020\nİzmir,2.5\n")
    assert dataset.numbers("y") == [980, 1.02, 2.5]
    assert {unit for unit, _ in dataset.rows()} == {"İzmir"}


def test_a_file_that_is_cut_off_within_quotes_is_refused(dataset):
    dataset.upload('u,y\na, "1\n"\nb,"140"')
    with pytest.raises(InvalidInput, match="Row 3 has a quotation mark that is not closed"):
        dataset.append('u,y\na,"150"\nb,"14')


def test_keys_match_as_a_job_would_read_them(dataset):
    dataset.upload("u,t,y\n20,2021-04-01,1\n20,2021-04-02,2\n")
    dataset.append("u,t,y\n20.0,2021-04-02 00:00:00,3\n", key=["u", "t"])
    assert dataset.numbers("y") == [1, 3]
    with pytest.raises(InvalidInput, match=r"no column 'u,t'. Choose from .* repeat `key`"):
        dataset.append("u,t,y\n20,2021-04-02,3\n", key=["u,t"])


def test_appends_cannot_pass_the_limit_on_rows(dataset):
    dataset.settings = Settings(max_rows=5)
    dataset.upload("u,y\na,1\nb,1\nc,1\n")
    with pytest.raises(LimitExceeded, match="MAX_ROWS"):
        dataset.append("u,y\nd,1\ne,1\nf,1\n")


def test_retention_keeps_the_latest_that_is_left(dataset):
    assert retention.delete_expired(dataset.engine, 99_999_999) == 0
    for number in (1, 2):
        dataset.upload(f"u,y\na,{number}\n")
    datasets.delete_dataset(dataset.engine, "t", "d", 2)
    assert retention.delete_expired(dataset.engine, 1e-9) == 0
    assert dataset.rows() == [["a", "1"]]


def test_labelled_numbers_keep_their_labels(dataset):
    def stata(number, label):
        path = dataset.folder / "labelled.dta"
        frame = pl.DataFrame({"u": [number], "y": [1]})
        pyreadstat.write_dta(frame, str(path), variable_value_labels={"u": {number: label}})
        return path.read_bytes()

    dataset.upload(stata(6, "California"))
    dataset.append(stata(49, "Utah"))
    assert dataset.numbers("u") == [6, 49]
    with pytest.raises(InvalidInput, match="Utah"):
        dataset.append("u,y\n49,2\n")


def test_an_append_starts_again_if_its_base_is_deleted_meanwhile(dataset, monkeypatch):
    def overtaken(engine, version_id):
        monkeypatch.undo()
        dataset.append("day,y\nmon,1\n")
        datasets.delete_dataset(engine, "t", "d", 1)
        return segments.open_segments(engine, version_id)

    dataset.upload("day,y\nsun,1\n")
    monkeypatch.setattr(ingestion, "open_segments", overtaken)
    assert dataset.append("day,y\ntue,1\n").version == 3
    assert [day for day, _ in dataset.rows()] == ["sun", "mon", "tue"]
