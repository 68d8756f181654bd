"""A column is the same column in whatever case a request spells it."""

import json

import pytest

from service.methods.blips import BlipsOptions
from service.methods.synctwin import SyncTwinOptions
from service.methods.weighting import ScOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.problems import InvalidInput
from service.schemas.results.synctwin import Channel, SyncTwinParameters
from service.schemas.study import Study
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table
from tests.inprocess import estimate, rows_of
from tests.stack import EXAMPLES
from tests.studies import codes, outcomes, study

PRICES = outcomes(seed=1).ravel().tolist()
ROWS = [row | {"Price": price} for row, price in zip(rows_of(outcomes()), PRICES, strict=True)]
TREATED = {"u0": 12}


def example_request(name):
    return json.loads((EXAMPLES / f"{name}.json").read_bytes())


def in_capitals(panel):
    covariates = [name.upper() for name in panel.get("covariates", [])]
    return panel | {"outcome": panel["outcome"].upper(), "covariates": covariates}


def test_a_covariate_named_twice_counts_once():
    once = study("sc", ROWS, TREATED, panel={"covariates": ["Price"]})
    twice = study("sc", ROWS, TREATED, panel={"covariates": ["price", "PRICE"], "outcome": "Y"})
    assert twice == once
    assert (twice.parameters.outcome, twice.parameters.covariates) == ("y", ["Price"])


def test_an_importance_finds_its_covariate():
    def att(**importance):
        options = ScOptions(covariate_importance=importance)
        return study(options, ROWS, TREATED, panel={"covariates": ["price"]}).result.att

    assert att(PRICE=50) == att(Price=50) != att()
    with pytest.raises(InvalidInput, match="two importances"):
        att(PRICE=50, price=2)


def test_parameters_in_another_spelling_keep_their_intervals():
    panel = {"covariates": ["Price"]}
    result, learned = study("sc", ROWS, TREATED, panel=panel)
    # Stored parameters may hold a request's spelling.
    learned = learned.model_copy(update={"outcome": "Y", "covariates": ["price"]})
    again = study("sc", ROWS, TREATED, panel=panel, learned=learned).result
    assert again.att.lower == pytest.approx(result.att.lower)
    assert codes(again) == codes(result)


def test_columns_that_differ_only_in_case_stay_apart():
    rows = [row | {"Y": row["Price"]} for row in ROWS]
    learned = study("sc", rows, TREATED).parameters
    other = study("sc", rows, TREATED, panel={"outcome": "Y"}, learned=learned).result
    assert "another_outcome" in codes(other)


def test_blips_reuses_its_columns_in_any_case():
    request, path = example_request("blips"), EXAMPLES / "promotions.csv"
    options = BlipsOptions(**request["estimator"] | {"best": None})
    result, learned = estimate(options, path, request["panel"])
    again = estimate(options, path, in_capitals(request["panel"]), learned=learned).result
    assert again.summary().estimate == pytest.approx(result.summary().estimate)
    assert codes(again) <= codes(result)


def test_synctwin_reuses_its_channels_in_any_case():
    panel = example_request("synctwin")["panel"]
    names = tuple(name.upper() for name in (panel["outcome"], *panel["covariates"]))
    channels = [Channel(name=name, mean=0, sd=1) for name in names]
    learned = SyncTwinParameters.model_construct(channels=channels, encoder="gru_d")
    asked = Study(panel=panel)
    table = read_table(EXAMPLES / "statin.csv", ReadOptions(), Settings())
    records = assign_roles(table, asked.panel, Settings())
    assert SyncTwinOptions().prepare(records, asked, learned).channels == names
