"""Exports as people download them give the right number over HTTP, or say why not."""

import json
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parent
CASES = json.loads((FOLDER / "cases.json").read_text())


def request_for(dataset, panel):
    sc = {"estimator": {"method": "sc"}, "inference": {"method": "none"}}
    return {"data": {"dataset": dataset}, "panel": panel, **sc}


def is_met(accepted, answer):
    if "refusal" in accepted:
        return accepted["refusal"] in answer.get("detail", "")
    if any(warning["code"] == accepted.get("no_warning") for warning in answer.get("warnings", [])):
        return False
    if "att" in accepted:
        return "att" in answer and abs(answer["att"]["estimate"] - accepted["att"]) < 1e-4
    return any(
        warning["code"] == accepted["warning"]
        and all(name in warning["message"] for name in accepted.get("names", []))
        for warning in answer.get("warnings", [])
    )


def assert_answered(api, name, content, panel, accept):
    api.upload(name, content)
    response = api.post("/v1/jobs", json=request_for(name, panel))
    assert response.status_code in (202, 422), response.text
    answer = response.json()
    if response.status_code == 202:
        answer = api.result(api.wait(answer))
    told = {key: answer.get(key) for key in ("detail", "att", "warnings")}
    assert any(is_met(accepted, answer) for accepted in accept), told


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_listed_case(api, case):
    name = f"export-{case['file']}"
    assert_answered(api, name, FOLDER / case["file"], case["panel"], case["accept"])


# In the second instances Ohio is the mean of Iowa and Utah, plus 6 from the 17th of 24 periods.
STATES = ["Ohio", "Iowa", "Utah", "Texas", "Maine"]
DONORS = 2 * np.random.default_rng(0).integers(50, 58, (4, 24)) + [[0], [40], [90], [20]]
OUTCOME = np.vstack([DONORS[:2].mean(axis=0) + 6 * (np.arange(24) >= 16), DONORS]).astype(int)
SERIES = dict(zip(STATES, OUTCOME.tolist(), strict=True))
CELLS = [(state, t, value) for state, values in SERIES.items() for t, value in enumerate(values)]
YEARS = list(range(2000, 2024))
RIGHT = [{"att": 6}]


def monday(week):
    return date(2024, 1, 1) + timedelta(weeks=week)


def long(unit, time, outcome, start, **shaping):
    return {"unit": unit, "time": time, "outcome": outcome, "treated": {"Ohio": start}, **shaping}


def census_regions():
    groups = {"United States": OUTCOME.sum(axis=0), "Area 7": OUTCOME[:2].sum(axis=0)}
    rows = [["NAME", *YEARS], *([name, *values] for name, values in (SERIES | groups).items())]
    panel = {"layout": "wide", "unit": "NAME", "treated": {"Ohio": 2016}}
    names = ['["Area 7", "United States"]', "% of the weight"]
    return rows, panel, [{"warning": "aggregate_donor", "names": names}]


def databank_series_and_empty_countries():
    rows = [["Country Name", "Series Code", *(f"{year} [YR{year}]" for year in YEARS)]]
    for state, values in (SERIES | {"Guam": [".."] * 24}).items():
        rows += [[state, "NY.GDP", *values], [state, "SP.POP", *range(24)]]
    panel = {"layout": "wide", "unit": "Country Name", "treated": {"Ohio": 2016}}
    return rows, panel | {"where": {"Series Code": "NY.GDP"}}, RIGHT


def eurostat_units_of_measure():
    rows = [["unit", "geo", "TIME_PERIOD", "OBS_VALUE"]]
    for state, t, value in CELLS:
        rows += [["THS", state, YEARS[t], value], ["PC_POP", state, YEARS[t], value / 7]]
    return rows, long("geo", "TIME_PERIOD", "OBS_VALUE", 2016), [{"refusal": '{"unit": "THS"}'}]


def bls_months_with_annual_averages():
    rows = [["series_id", "year", "period", "value"]]
    rows += [[state, 2020 + t // 12, f"M{t % 12 + 1:02}", value] for state, t, value in CELLS]
    rows += [[state, year, "M13", 1] for state in STATES for year in (2020, 2021)]
    return rows, long("series_id", ["year", "period"], "value", "2021-05"), RIGHT


def fluview_weeks():
    weeks = [(2014, week) for week in range(40, 54)] + [(2015, week) for week in range(1, 11)]
    rows = [["REGION", "YEAR", "WEEK", "ILI"], *([s, *weeks[t], value] for s, t, value in CELLS)]
    return rows, long("REGION", ["YEAR", "WEEK"], "ILI", "2015-W03"), RIGHT


def receipts_to_weeks():
    rows = [["store", "paid_at", "amount"]]
    for state, t, value in [*CELLS, ("Ohio", 24, 5)]:
        for day, amount in enumerate([value - 6, *[1] * 6][: 7 if t < 24 else 2]):
            noon = datetime.fromisoformat(f"{monday(t) + timedelta(day)} 12:00")
            rows += [[state, noon + timedelta(minutes=value * n), amount / 2] for n in (-1, 1)]
    panel = long("store", "paid_at", "amount", "2024-04-22", every="week", aggregate="sum")
    return rows, panel, RIGHT


def conversions_without_rows_for_none():
    rows = [["Region", "Week", "Leads"]]
    rows += [[s, monday(t), value] for s, t, value in CELLS if t != 3 and (s, t) != ("Maine", 20)]
    return rows, long("Region", "Week", "Leads", "2024-04-22", missing="zero"), RIGHT


def adoption_years_and_chosen_donors():
    rows = [["state", "year", "y", "effyear"]]
    rows += [[s, YEARS[t], value, 2016 if s == "Ohio" else ""] for s, t, value in CELLS]
    rows += [["Twin", YEARS[t], value, 0] for t, value in enumerate(SERIES["Ohio"])]
    panel = {"unit": "state", "time": "year", "outcome": "y", "first_treated": "effyear"}
    return rows, panel | {"donors": STATES[1:]}, RIGHT


def pandas_pivot_with_its_index():
    rows = [["", "year", *STATES], *([t, YEARS[t], *OUTCOME[:, t]] for t in range(24))]
    panel = {"layout": "wide", "time": "year", "treated": {"Ohio": 2016}}
    return rows, panel, [{"warning": "ignored_columns", "names": ["column_1"]}]


def week_so_far():
    rows = [["Region", "Week", "Cost"]]
    rows += [[s, monday(t), value * 3 / 7 if t == 23 else value] for s, t, value in CELLS]
    accept = [{"warning": "incomplete_period", "names": ["panel.end to 2024-06-03"]}]
    return rows, long("Region", "Week", "Cost", "2024-04-22"), accept


@pytest.mark.parametrize(
    "export",
    [
        census_regions,
        databank_series_and_empty_countries,
        eurostat_units_of_measure,
        bls_months_with_annual_averages,
        fluview_weeks,
        receipts_to_weeks,
        conversions_without_rows_for_none,
        adoption_years_and_chosen_donors,
        pandas_pivot_with_its_index,
        week_so_far,
    ],
)
def test_another_instance_of_each_kind_of_shaping(api, export):
    rows, panel, accept = export()
    text = "\n".join(",".join(map(str, row)) for row in rows)
    assert_answered(api, f"export-{export.__name__}", text, panel, accept)
