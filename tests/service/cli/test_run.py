"""`elsewise run --url` against the real service."""

import json
import os
import re
import shlex
import tempfile
import threading

import pytest

from service.reports import numbers
from tests.service.cli.commands import ENDLESS, PROP99
from tests.stack import EXAMPLES, PROP99_PANEL, prop99_request

SC = [*PROP99, "--method", "sc"]
PROP99_TEXT = (EXAMPLES / "prop99.csv").read_text()


def job_of(finished, api):
    return api.get(re.search(r"^Job: (\S+)$", finished.err, re.MULTILINE)[1]).json()


def test_prints_the_effect_and_writes_the_files(run, api, tmp_path):
    finished = run(*SC, "--csv", "effects.csv", "--draws", 50)
    assert finished.code == 0, finished.err
    job = job_of(finished, api)
    att = job["summary"]
    row = next(line for line in finished.out.splitlines() if line.startswith("Mean"))
    ends = [numbers.number(att[end], signed=True) for end in ("lower", "upper")]
    assert row.split()[3:] == ["-19.5", ends[0], "to", ends[1], "95%", f"{att['p_value']:.3f}"]
    assert re.search("^Note: .*--draws", finished.out, re.MULTILINE)
    assert "weights: Utah 0.394, Montana 0.232," in finished.out
    assert "Report: elsewise-prop99.html" in finished.out
    assert "California" in (tmp_path / "elsewise-prop99.html").read_text()
    assert (tmp_path / "effects.csv").read_bytes() == api.get(job["links"]["result_csv"]).content
    assert "\x1b" not in finished.out + finished.err


def test_every_flag_reaches_the_request_and_json_stands_alone(run, api):
    finished = run(
        *PROP99,
        *("--treated", "Utah=1995", "--exclude", "Texas", "--exclude", "Ohio"),
        *("--start", 1972, "--end", 1999, "--missing", "interpolate", "--time-format", "number"),
        *("--method", "tasc", "--option", "dimension=2", "--option", "constant-state=true"),
        *("--inference", "placebo", "--level", 0.9, "--max-placebos", 20, "--check", "backdate"),
        *("--seed", 7, "--timeout", 500, "--label", "team=a=b", "--json", "--no-report"),
        *("--csv", "effects.csv"),
    )
    job = job_of(finished, api)
    assert json.loads(finished.out) == api.result(job)
    expected = {
        "panel": {
            "treated": {"California": "1989", "Utah": "1995"},
            "exclude": ["Texas", "Ohio"],
            "start": "1972",
            "end": "1999",
            "missing": "interpolate",
            "time_format": "number",
        },
        "estimator": {"method": "tasc", "dimension": 2, "constant_state": True},
        "inference": {"method": "placebo", "level": 0.9, "max_placebos": 20},
        "labels": {"team": "a=b"},
    }
    for section, fields in expected.items():
        assert job["request"][section].items() >= fields.items()
    top = {"checks": ["backdate"], "seed": 7, "timeout_seconds": 500}
    assert job["request"].items() >= top.items()


def test_read_options_and_a_piped_file(run, api, tmp_path):
    odd = "Sales\n" + PROP99_TEXT.replace(",", "|").replace(".", ",") + "Zürich|1970|-999\n"
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[odd.encode("cp1252")], daemon=True).start()
    finished = run(
        *(pipe, *SC[1:], "--format", "csv", "--delimiter", "|", "--decimal", ","),
        *("--encoding", "cp1252", "--header-row", 2, "--missing-value", "-999"),
        *("--exclude", "Zürich", "--dataset", "cli-odd", "--json", "--no-report"),
    )
    assert json.loads(finished.out)["att"] == api.run(prop99_request("sc"))["att"]
    assert api.get("/v1/datasets/cli-odd").json()["profile"][2]["missing"] == 1


def test_a_whole_request_with_flags_on_top(run, api):
    files = EXAMPLES / "promotions.csv", "--request", EXAMPLES / "blips.json"
    finished = run(*files, "--draws", 20, "--option", "best={}", "--no-report")
    assert finished.code == 0, finished.err
    job = job_of(finished, api)
    assert job["request"]["inference"]["draws"] == 20
    assert job["request"]["estimator"]["best"]["costs"] == {}
    for sequence in api.result(job)["sequences"]:
        effect = numbers.number(sequence["effect"]["estimate"], signed=True)
        assert re.search(f"^{sequence['name']} .* {re.escape(effect)}", finished.out, re.MULTILINE)


def test_a_stored_dataset_and_an_earlier_job(run, api):
    earlier = api.finish(prop99_request("sdid"))
    request = json.dumps({"panel": PROP99_PANEL})
    finished = run(
        "--dataset=prop99", "--request", request, "--from-job", earlier["id"], "--no-report"
    )
    assert job_of(finished, api)["summary"] == pytest.approx(earlier["summary"])


def test_no_dataset_is_overwritten_or_left_unasked(run, api, tmp_path):
    api.upload("cli-sales", "a,b\n1,2\n")
    (file := tmp_path / "cli-sales.csv").write_text(PROP99_TEXT)
    study = [file, *SC[1:], "--no-report"]

    def versions():
        items = api.get("/v1/datasets").json()["items"]
        return {item["name"]: item["version"] for item in items if "cli-sales" in item["name"]}

    assert run(*study, "--request", '{"data": {"dataset": "cli-sales"}}').code == 0
    assert run(*study, "--outcome", "absent").code == 3
    refused = run(*study, "--dataset", "cli-sales")
    assert refused.code == 3 and "--new-version" in refused.err
    assert versions() == {"cli-sales": 1}
    assert run(*study, "--dataset", "cli-sales", "--new-version").code == 0
    assert versions() == {"cli-sales": 2}


@pytest.mark.parametrize(
    ("flags", "sentence"),
    [
        (["--outcome", "cigsales"], r"--outcome: .*'cigsales'.*Did you mean 'cigsale'\?"),
        (["--treated", "Utha=1990"], r"--treated: .*Did you mean 'Utah'\?"),
        (["--exclude", "California"], "is in both --treated and --exclude"),
        (["--method", "best"], "--method: 'best' is unknown; use one of .*tasc"),
        (["--option", "dimensions=2"], "--option dimensions: this field is unknown"),
        (["--covariate", "price"], "--covariate: .*'price'"),
        (["--level", 95], "--level: .*0.999"),
        (["--decimal", "x"], "--decimal: "),
        (["--request", '{"sede": 1}'], "/sede in --request: "),
    ],
)
def test_a_refusal_speaks_of_flags(run, flags, sentence):
    finished = run(*SC, *flags, "--json")
    assert (finished.code, finished.out) == (3, "")
    assert re.search(f"^elsewise: .*{sentence}", finished.err, re.MULTILINE), finished.err


def test_a_failed_job(run):
    finished = run(*PROP99, *ENDLESS, "--timeout", 0.2)
    assert (finished.code, finished.out) == (4, "")
    assert "The job failed" in finished.err and "--timeout" in finished.err


def test_users_text_stays_text(run, tmp_path):
    names = {
        "Utah": "[bold]x[/nope]:smile:",
        "Ohio": "\x9b31mred\u202e",
        "Iowa": "<script>alert(1)</script>",
        "Idaho": "=1+1",
        "Texas": "$x^2$ 東京",
    }
    text = PROP99_TEXT
    for state, name in names.items():
        text = text.replace(state, name)
    (file := tmp_path / "odd [red].csv").write_text(text)
    study = [file, *SC[1:], "--no-report", *(f"--treated={name}=1990" for name in names.values())]

    table, as_json = run(*study), run(*study, "--json")
    unknown = run(*study, "--method", "\x1b[2J\x07\n", "--request", '{"\\u001b[2J": 1}')
    shown = names | {"Ohio": r"\x9b31mred\u202e"}
    for name in shown.values():
        assert re.search(f"^{re.escape(name)} +1990 ", table.out, re.MULTILINE), table.out
    assert {unit["unit"] for unit in json.loads(as_json.out)["units"]} > set(names.values())
    assert r"/\x1b[2J in --request" in unknown.err
    for finished in (table, as_json, unknown):
        assert not set(finished.out + finished.err) & set("\x1b\x07\x9b\u202e")


def test_an_unwritable_folder_does_not_lose_the_result(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (gone := tmp_path / "gone").mkdir()
    monkeypatch.chdir(gone)
    gone.rmdir()  # Not even root can write here.
    finished = run(*SC)
    [report] = tmp_path.glob("elsewise-*.html")
    assert finished.code == 0 and "California" in report.read_text()
    assert f"Report: {report}" in finished.out and "-19.5" in finished.out


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_named_file_that_fails_is_an_error_after_the_result(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    finished = run(*SC, "--csv", "/dev/full", "--no-report")
    [spare] = tmp_path.glob("elsewise-*.csv")
    assert finished.code == 1 and "-19.5" in finished.out and str(spare) in finished.err


def test_the_shaping_flags_reach_the_request(run, api, tmp_path):
    rows = [
        f"{unit},{year},{month},{kind},{2021 * (unit == 'a')},{ord(unit) * month + year},10"
        for unit in "abcd"
        for year in (2020, 2021)
        for month in range(1, 13)
        for kind in ("web", "shop", "returns")
    ]
    file = tmp_path / "orders.csv"
    file.write_text("\n".join(["unit,year,month,kind,start,orders,people", *rows]))
    flags = (
        "--unit unit --time year --time month --outcome orders --where kind=web --where kind=shop "
        "--aggregate sum --every quarter --first-treated start --donor b --donor c --per people "
        "--transform log --anticipation 1 --missing zero --band simultaneous --method sc "
        "--per-aggregate mean --calibration rank --basis donors --comparison never_treated "
        "--last-treated 2021-07-01 --cooldown 1 --group a=east --spend -2.5 --cluster unit "
        "--weights people"
    )
    finished = run(file, *flags.split())
    assert finished.code == 0, finished.err
    request = job_of(finished, api)["request"]
    inference = {"band": "simultaneous", "calibration": "rank", "basis": "donors"}
    assert inference.items() <= request["inference"].items()
    assert {
        "time": ["year", "month"],
        "where": {"kind": ["web", "shop"]},
        "aggregate": "sum",
        "every": "quarter",
        "first_treated": "start",
        "donors": ["b", "c"],
        "per": "people",
        "per_aggregate": "mean",
        "transform": "log",
        "anticipation": 1,
        "missing": "zero",
        "comparison": "never_treated",
        "last_treated": "2021-07-01",
        "cooldown": 1,
        "group": {"a": "east"},
        "spend": -2.5,
        "cluster": "unit",
        "weights": "people",
    }.items() <= request["panel"].items()
    assert "in a over 3 quarters and the cool-down" in finished.out


def test_a_count_needs_no_outcome(run, tmp_path):
    orders = {"a": [2, 3, 1, 9], "b": [2, 3, 1, 4]}
    rows = (f"{unit},{t}\n" * n for unit in orders for t, n in enumerate(orders[unit]))
    (tmp_path / "orders.csv").write_text("unit,time\n" + "".join(rows))
    flags = "--unit unit --time time --aggregate count --treated a=3 --method sc --inference none"
    finished = run(tmp_path / "orders.csv", *flags.split(), "--no-running-total", "--json")
    assert finished.code == 0, finished.err
    assert json.loads(finished.out)["att"]["estimate"] == pytest.approx(5)


def test_the_command_that_a_plan_prints_runs_its_test(elsewise, service, api):
    file, columns = (
        EXAMPLES / "orders.csv",
        ["--unit", "city", "--time", "day", "--outcome", "orders"],
    )
    design = ["--end", "2025-07-06", "--duration", 14, "--markets", 1, "--must-treat", "tampa"]
    flags = ["--exclude", "boston", "--delimiter", ",", "--no-report", "--url", service.url]
    planned = elsewise("plan", file, *columns, *design, *flags)
    typed = planned.out.splitlines()[-1].replace("START", "2025-07-07")
    _, *words = (file if word == "FILE" else word for word in shlex.split(typed))
    request = job_of(elsewise(*words, "--no-report"), api)["request"]
    assert request["estimator"]["from_job"] == job_of(planned, api)["id"]
    assert request["panel"]["treated"] == {"tampa": "2025-07-07"}
    assert (request["panel"]["exclude"], request["panel"]["end"]) == (["boston"], None)
