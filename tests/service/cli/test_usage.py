"""What is refused before any service is asked, and how the service's words become flags."""

import subprocess
import sys

import pytest
import typer.main

from service.cli import flag_names, flags
from service.cli.main import app
from service.cli.request import method_options, overridden
from service.methods.union import OPTIONS_BY_METHOD
from service.schemas.panel import PanelSpec
from service.schemas.study import InferenceSpec
from service.schemas.uploads import ReadOptions
from tests.service.cli.commands import PROP99
from tests.stack import EXAMPLES, PROP99_PANEL


@pytest.fixture(autouse=True)
def no_stack(monkeypatch):
    def never_ready(meanwhile):
        meanwhile()
        pytest.fail("waited for the service")

    monkeypatch.setattr("service.cli.session.throwaway_stack", never_ready)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (PROP99[1:], "Give the FILE"),
        (PROP99[:3], "--time, --outcome"),
        (["absent.csv", *PROP99[1:]], "absent.csv"),
        ([*PROP99, "--treated", "Utah"], "UNIT=PERIOD"),
        ([*PROP99, "--treated", "California=1990"], "twice"),
        ([*PROP99, "--treatment", "law"], "not both"),
        ([*PROP99, "--option", "sequences=[{"], "--option sequences: This is not valid JSON"),
        ([*PROP99, "--request", "absent.json"], "Cannot read absent.json"),
        ([*PROP99, "--request", '{"panel": 1}'], "panel must be a JSON object"),
        ([*PROP99, "--dataset", "sales"], "--dataset needs --url"),
        ([*PROP99, "--from-job", "1"], "--from-job needs"),
        ([*PROP99, "--new-version"], "--new-version needs"),
        ([*PROP99, "--url", "8000"], "--url: Give an address"),
        ([*PROP99, "--report", "absent/report.html"], "--report: Cannot write"),
        ([*PROP99, "--report", "a.html", "--no-report"], "not both"),
        ([*PROP99, "--report", "a", "--csv", "./a"], "already reads or writes"),
    ],
)
def test_bad_usage(elsewise, arguments, words):
    finished = elsewise("run", *arguments)
    assert (finished.code, finished.out) == (2, "") and words in finished.err


def test_the_input_is_never_overwritten(elsewise, tmp_path):
    (tmp_path / "sales.csv").write_text("mine")
    (tmp_path / "link.csv").symlink_to("sales.csv")
    finished = elsewise("run", "sales.csv", *PROP99[1:], "--csv", "link.csv")
    assert finished.code == 2 and (tmp_path / "sales.csv").read_text() == "mine"


def test_a_bad_option_does_not_wait_for_a_throwaway_stack(elsewise):
    finished = elsewise("run", *PROP99, "--method", "tasc", "--option", "iterations=0")
    assert finished.code == 3 and finished.err.startswith("elsewise: --option iterations: ")


def test_option_values():
    given = ["rank=auto", "ridge=1e-3", "best={}", "tolerance=null", "control=NaN", 'arm="1"']
    assert list(method_options(given).values()) == ["auto", 0.001, {}, None, "NaN", "1"]


def test_a_flag_replaces_the_requests_source_of_treatment():
    request = overridden({"panel": PROP99_PANEL, "seed": 3}, panel={"treatment": "law"}, seed=0)
    assert "treated" not in request["panel"] and request["seed"] == 0


@pytest.mark.parametrize(
    ("said", "meant"),
    [
        ("Set panel.time_format or panel.end.", "Set --time-format or --end."),
        ("Lower inference.draws or estimator.rank.", "Lower --draws or --option rank."),
        ("Set the option `decimal` or `missing_values`.", "Set --decimal or --missing-value."),
        ("The unit's 'panel.end' is in panel.exclude.", "The unit's 'panel.end' is in --exclude."),
    ],
)
def test_fields_become_flags(said, meant):
    assert flag_names.in_flags(said) == meant


def test_every_field_has_a_flag_that_exists_and_is_documented():
    options = typer.main.get_command(app).commands["run"].params
    names = {name for option in options for name in option.opts if name.startswith("--")}
    for section, model in {
        "panel": PanelSpec,
        "inference": InferenceSpec,
        "query": ReadOptions,
    }.items():
        for field in model.model_fields:
            error = {"pointer": f"/{section}/{field}", "detail": "wrong"}
            assert flag_names.explained({"errors": [error]})[0].split(":")[0] in names
    page = (EXAMPLES.parent / "docs/reference/command-line.md").read_text()
    assert not [name for name in names if f"`{name}" not in page]
    assert not [name for name in OPTIONS_BY_METHOD if name not in flags.Method.__metadata__[0].help]


def test_the_command_loads_nothing_heavy_before_it_must():
    script = "import sys, service.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "polars", "httpx", "sqlalchemy", "fastapi", "matplotlib"} & set(loaded)
