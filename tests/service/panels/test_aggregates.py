import json

import numpy as np
import pytest

from service.panels.shaping.group_names import named_groups
from service.panels.warnings.aggregates import aggregate_donors
from tests.service.tables.samples import long_rows, panel_of, spec_of

PLACES = [
    *("South Africa", "Central African Republic", "American Samoa", "United Arab Emirates"),
    *("North Macedonia", "National City", "Allentown", "Idaho", "United States", "West", "SAS"),
    *("Micronesia, Fed. Sts.", "West Bank and Gaza", "Totana", "Australia", "Eureka", "u1", "u10"),
]
GROUPS = [
    *("World", "National", "OECD members", "OECD - Total", "High income", "Total: Account"),
    *("Low & middle income", "IDA & IBRD total", "Euro area - 19 countries (2015-2022)", "EA19"),
    *("European Union - 27 countries (from 2020)", "EU27_2020", "G7", "Arab World", "Asia"),
    *("East Asia & Pacific (excluding high income)", "Sub-Saharan Africa", "North America"),
    *("Latin America & Caribbean", "Middle East & North Africa", "Africa Western and Central"),
    *("Central Europe and the Baltics", "Heavily indebted poor countries (HIPC)", "All regions"),
    *("Least developed countries: UN classification", "Pacific island small states"),
    *("Early-demographic dividend", "U.S. city average", "Grand Total", "Rest of the world"),
]


@pytest.mark.parametrize("name", GROUPS)
def test_a_group_is_known_by_its_name(name):
    assert named_groups((*PLACES, name)) == {name}


@pytest.mark.parametrize(
    ("members", "groups"),
    [
        (["Ohio", "Texas", "Utah", "West Virginia"], ["United States", "Midwest Region", "West"]),
        (["CHN", "IND", "FRA", "USA"], ["WLD", "HIC", "EUU"]),
        (["DE11", "DE12", "DE21", "DE22", "LU00"], ["DE", "DE1", "DE2"]),
        (["06001", "06003", "06005", "06007"], ["06000"]),
        (["Europe", "Asia", "Africa", "Americas"], ["World"]),
        (["ST1", "ST10", "ST11", *map(str, range(10990, 11010))], []),
    ],
)
def test_a_name_that_is_a_group_only_beside_others(members, groups):
    assert named_groups((*members, *groups)) == set(groups)


def units(seed, count=14, periods=30):
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 0.02, periods).cumsum()
    noise = rng.normal(0, 0.02, (count, periods))
    return rng.uniform(50, 300, (count, 1)) * (1 + common + noise)


def warning(outcome, weights=(), names=None, **panel):
    series = dict(zip(names or map(str, range(len(outcome))), outcome.tolist(), strict=True))
    panel |= {"treated": {next(iter(series)): 20}}
    notices = aggregate_donors(
        panel_of(long_rows(series), "all", **panel), spec_of(**panel), weights
    )
    return notices[0].message if notices else None


def pasted(message):
    return json.loads(message[message.index("[") : -1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "made",
    [
        lambda y: [y.sum(axis=0)],
        lambda y: [y.mean(axis=0)],
        lambda y: [np.average(y, axis=0, weights=np.arange(1, 15))],
        lambda y: [y[:4].sum(axis=0), y[4:].sum(axis=0), y.sum(axis=0)],
        lambda y: [y[:5].mean(axis=0)],
    ],
)
def test_a_sum_or_mean_of_other_units_is_known_by_its_numbers(seed, made):
    outcome = units(seed)
    assert warning(outcome) is None
    outcome = np.vstack([outcome, *made(outcome)]).round(1)
    expected = [str(row) for row in range(14, len(outcome))]
    assert pasted(warning(outcome)) == pasted(warning(outcome, transform="log")) == expected


def test_a_total_among_many_units_with_gaps():
    outcome = units(0, count=400)
    outcome = np.vstack([outcome, outcome.sum(axis=0)])
    outcome[5:15, -3] = np.nan
    assert pasted(warning(outcome)) == ["400"]


def test_units_that_share_factors_without_noise_are_no_aggregates():
    rng = np.random.default_rng(0)
    assert warning(rng.uniform(1, 2, (20, 2)) @ rng.uniform(1, 2, (2, 30))) is None


def test_every_aggregate_donor_is_named_with_the_weight_of_all():
    names = ["Euro area", *GROUPS[:12], *PLACES]
    weights = [{"World": 0.5, "Idaho": 0.5}, {"National": 0.1, "Idaho": 0.9}]
    message = warning(units(0, len(names)), weights, names)
    assert set(pasted(message)) == set(GROUPS[:12])
    assert "30% of the weight" in message
    assert "no weights" in warning(units(0, len(names)), [None], names)
