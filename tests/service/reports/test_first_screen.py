"""Totals, returns and groups, as a report, a terminal and result.csv give them."""

import csv
import io
from datetime import UTC, date, datetime, timedelta
from uuid import uuid4

import numpy as np
import pytest

from service.methods.jobs import AcceptedRequest, Job
from service.reports import numbers
from service.reports.effects.charts.overview import running_total
from service.reports.effects.charts.paths import mean_paths, zoomed
from service.reports.job_report import job_page
from service.reports.nouns import period_noun
from service.reports.page import render_page
from service.reports.registry import presenter_of
from service.reports.spreadsheet import result_csv
from service.schemas.study import Study
from tests.inprocess import estimate
from tests.service.reports.cases import SCRIPT

DAYS = [str(date(2025, 6, 1) + timedelta(day)) for day in range(40)]
START = dict.fromkeys(["c0", "c1", "c2"], DAYS[30])
GROUPS = {"c0": SCRIPT, "c1": SCRIPT, "c2": "posters"}
CAMPAIGN = {"last_treated": DAYS[35], "cooldown": 2, "spend": 500, "group": GROUPS}


def orders(lifts=(0.2, 0.2, 0)):
    rng = np.random.default_rng(0)
    table = rng.uniform(500, 1500, (25, 1)) * (1 + rng.normal(0, 0.01, (25, 40)))
    table[:3, 30:38] *= 1 + np.array(lifts)[:, None]
    return table.round()


def job(table=None, outcome="orders", more=None, method="kriging", **panel):
    rows = [
        {"city": f"c{row}", "day": day, outcome: value, "people": 10 + row}
        for row, values in enumerate((orders() if table is None else table).tolist())
        for day, value in zip(DAYS, values, strict=True)
    ]
    panel = {"unit": "city", "time": "day", "outcome": outcome, "treated": START} | panel
    data = {"dataset": f"client-{uuid4().hex}", "version": 1}
    request = {"data": data, "panel": panel, "estimator": {"method": method}, **(more or {})}
    accepted = AcceptedRequest.model_validate(request)
    study = {name: request[name] for name in ("inference", "checks") if name in request}
    return estimate(accepted.estimator, rows, panel, **study).result, accepted


def presented(*args, **options):
    return presenter_of(*job(*args, **options))


def page_of(result, request):
    made = Job.model_construct(id=uuid4(), request=request, finished_at=datetime.now(UTC))
    return job_page(made, presenter_of(result, request))


def number(cell):
    return float(cell.split()[0].replace(",", ""))


@pytest.fixture(scope="module")
def campaign():
    return job(more={"labels": {"name": SCRIPT}, "checks": ["backdate"]}, **CAMPAIGN)


def test_the_finding_gives_the_total_and_the_return(campaign):
    result, page = campaign[0], page_of(*campaign)
    total, lift = result.total_effect.estimate, result.total_lift.estimate
    assert page.claim == (
        f"About {round(total, -1):,.0f} extra orders ({lift:+.1%}) in 3 cities over 6 days and the "
        f"cool-down, a return on spend of {total / 500:.2f}."
    )
    assert numbers.interval(result.total_effect) in page.caveat
    assert f"at over {500 / total:.3f} each" in page.advice
    assert f'"{SCRIPT}" has a higher lift than "posters"' in page.caveat


def test_the_page_has_its_name_as_text_and_claims_no_proof(campaign):
    page = page_of(*campaign)
    html = render_page(page)
    assert page.title == SCRIPT and SCRIPT not in html and "client-" not in html
    assert "That is no proof" in html


def test_equal_groups_have_no_established_difference():
    _, caveat = presented(orders((0.1, 0.1, 0.1)), group=GROUPS).finding()
    assert caveat.endswith("No difference between the groups is established.")


@pytest.mark.parametrize("scale", [{}, {"transform": "log"}, {"per": "people"}])
def test_the_total_column_holds_the_actual_orders_on_every_scale(scale):
    presenter = presented(**scale, **CAMPAIGN)
    actual, expected, effect = (number(row[2]) for row in presenter.key_table().rows[:3])
    assert actual == orders()[:3, 30:38].sum() == pytest.approx(expected + effect, abs=1)


def test_the_average_column_has_the_weights():
    actual = number(presented(weights="people").key_table().rows[0][1])
    assert actual == pytest.approx(
        np.average(orders()[:3, 30:].mean(1), weights=[10, 11, 12]), abs=0.5
    )


@pytest.mark.parametrize("scale", [{}, {"transform": "log"}])
def test_the_cumulative_chart_ends_at_the_total(scale):
    figures = presented(treated={"c0": DAYS[28], "c1": DAYS[30]}, **scale).figures
    times, sums = running_total(figures, aligned=True)
    assert times.tolist() == list(range(12))
    assert sums[-1] == pytest.approx(figures.result.total_effect.estimate)


def test_the_treated_time_fills_a_third_of_the_first_chart(campaign):
    assert zoomed(mean_paths(campaign[0].units)).periods == DAYS[14:38]


def test_a_rate_has_no_total():
    presenter = presented(outcome="click_rate")
    assert len(presenter.key_table().header) == 2 and "averaged" in presenter.finding()[0]


def test_a_total_and_an_average_that_disagree_are_both_given():
    table = orders((0.1, -0.2, -0.2))
    table[0] *= 30
    claim, caveat = presented(table, transform="log").finding()
    assert "extra orders" in claim and caveat.endswith("does not go by size, shows a decrease.")


def test_a_look_gives_the_total_that_holds_at_every_look():
    presenter = presented(more={"inference": {"horizon": 10}}, end=DAYS[33], group=GROUPS)
    result, caveat = presenter.result, presenter.finding()[1]
    assert numbers.interval(result.look.total_effect) in caveat
    assert result.look.total_effect != result.total_effect
    assert "after 4 of 10 planned days" in presenter.advice() and "only at the end" in caveat


@pytest.mark.parametrize(("scale", "has_total"), [({}, True), ({"per": "people"}, False)])
def test_a_result_of_an_earlier_release_has_a_total_only_in_levels(scale, has_total):
    result, request = job(**scale)
    claim, fields = page_of(result, request).claim, result.model_dump()
    for name in "total_effect", "total_lift", "basis", "verdict":
        del fields[name]
    for unit in fields["units"]:
        del unit["state"]
    old = page_of(type(result).model_validate(fields), request)
    assert old.claim == claim if has_total else "averaged" in old.claim


def test_an_interval_from_history_is_not_called_a_placebos():
    page = page_of(*job(method="auto", treated={"c0": DAYS[30]}, donors=[]))
    text = render_page(page)
    assert "From placebos" not in text and "own past" in page.facts["Intervals"]
    assert 'id="placebos"' not in text and "chose a forecast of the series" in text


def test_the_csv_follows_the_states_and_gives_each_total_once(campaign):
    result = campaign[0]
    rows = list(csv.DictReader(io.StringIO(result_csv(result).decode())))
    assert [row["treated"] for row in rows] == (["false"] * 30 + ["true"] * 6 + ["false"] * 4) * 3
    assert [row["state"] for row in rows[35:39]] == ["treated", "cooldown", "cooldown", "untreated"]
    assert [float(row["total_effect"]) for row in rows if row["total_effect"]] == [
        result.total_effect.estimate
    ]
    assert float(rows[0]["return_on_spend_lower"]) == result.return_on_spend.lower
    by_group = {row["group"]: row["group_total_lift"] for row in rows if row["group_total_lift"]}
    assert by_group == {group.name: repr(group.total_lift.estimate) for group in result.groups}


def test_the_terminal_gives_the_total_the_return_and_the_groups(campaign):
    result = campaign[0]
    main, groups, differences, *_ = presenter_of(result, Study(panel=campaign[1].panel)).summary()
    cells = {row[0]: row[1] for row in main.rows}
    assert cells["Total"] == numbers.point(result.total_effect)
    assert cells["Return on a spend of 500"] == numbers.point(result.return_on_spend)
    assert len(groups.rows) == 2 and differences.rows[0][-1] == "Yes"


@pytest.mark.parametrize(
    ("periods", "column", "noun"),
    [
        (["2025-01-03", "2025-01-06", "2025-01-07", "2025-01-08"], "date", "day"),
        (["2025-01-06", "2025-01-13"], "day", "week"),
        (["2025-Q1", "2025-Q2"], "t", "quarter"),
        ([1989, 1990], "t", "year"),
        ([1988, 1990], "year", "period"),
        ([1, 2], "WeekNo", "week"),
        ([1, 2], "t", "period"),
    ],
)
def test_periods_are_named_by_their_spacing(periods, column, noun):
    assert period_noun(periods, column) == noun
