"""What the charts plot, and that awkward results can be drawn."""

from datetime import date, timedelta
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts

from service.reports.charts.canvas import WIDE, Canvas, Chart, shortened
from service.reports.charts.rendering import chart_file
from service.reports.effects.charts.paths import mean_paths
from service.reports.named_charts import charts_of
from service.reports.registry import PRESENTERS
from service.reports.timeline import position
from simulations.dynamical import simulate
from tests.blips_cases import run_blips, without_first_takers
from tests.inprocess import rows_of
from tests.studies import outcomes, study

# Matplotlib warns when it gives up on a layout or an axis. Unclosed files are other tests' garbage.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph", "ignore::ResourceWarning")


def charts(result):
    return charts_of(PRESENTERS[result.kind](result), None)


def drawn(result, name):
    figure = Figure((WIDE, 1))
    charts(result)[name].draw(Canvas(figure))
    return figure.axes


def assert_drawable(result):
    for chart in charts(result).values():
        texts = [each.text for each in ElementTree.fromstring(chart_file(chart, "svg")).iter()]
        assert chart.title.replace("\x01", " ") in texts


def test_the_main_chart_plots_the_units_own_series():
    result, _ = study("sc", outcomes(), {"u0": 12})
    (unit,), (axes,) = result.units, drawn(result, "effects")
    observed, counterfactual, start = axes.lines
    assert observed.get_xydata().T.tolist() == [unit.time, unit.observed]
    assert counterfactual.get_ydata().tolist() == unit.counterfactual
    assert list(start.get_xdata()) == [12, 12]
    (band,) = axes.collections[0].get_paths()
    assert set(band.vertices[:, 1]) == {*unit.lower, *unit.upper}


def test_staggered_means_differ_by_the_results_event_time_effects():
    result, _ = study("sc", outcomes(), {"u0": 8, "u1": 12, "u2": 12})
    paths = mean_paths(result.units, result.event_time)
    assert paths.periods == [each.event_time for each in result.event_time]
    for field, path in ("estimate", paths.counterfactual), ("lower", paths.upper):
        expected = [getattr(each, field) for each in result.event_time]
        assert paths.observed - path == pytest.approx(expected)


def test_placebos_are_filtered_by_their_squared_error_before_the_start():
    result, _ = study("sc", outcomes(6), {"u0": 12})
    for placebo, factor in zip(result.placebos[0].units, [1, 1.9, 3, 9, 11], strict=True):
        placebo.pre_rmse = factor**0.5 * result.units[0].pre_rmse
    (axes,) = drawn(result, "placebos")
    assert len(axes.collections[0].get_paths()) == 3


def test_tsc_shows_weights_before_and_after_tilting():
    result, _ = study("tsc", outcomes(8), {"u0": 12})
    targeting = result.diagnostics.cohorts[0].fit.units[0].targeting
    (axes,) = drawn(result, "weights")
    donors = [label.get_text() for label in axes.get_yticklabels()]
    before, after = (bars.datavalues.tolist() for bars in axes.containers)
    assert before == [targeting.starting_weights[donor] for donor in donors]
    tilted = [[each.weights.get(donor, 0) for donor in donors] for each in targeting.periods]
    assert after == pytest.approx(np.mean(tilted, axis=0))


def test_the_heat_map_puts_each_blip_in_its_cell_and_hatches_the_unknown():
    result, _ = run_blips(without_first_takers(simulate(120, 2, covariates=5), period=2, action=1))
    panels = {axes.get_title(): axes for axes in drawn(result, "blips")}
    for blip in result.blips:
        row, column = result.periods.index(blip.period), result.periods.index(blip.at)
        shades, *hatched = panels[blip.action].collections
        assert shades.get_array().tolist()[row][column] == blip.effect.estimate
        covered = any(p.contains_point((column, row)) for each in hatched for p in each.get_paths())
        assert covered != blip.identified
    assert {blip.identified for blip in result.blips} == {True, False}
    assert_drawable(result)


def daily(table):
    first = date(2021, 12, 25)
    return [row | {"time": str(first + timedelta(row["time"]))} for row in rows_of(table)]


def without_treated_outcomes(table):
    table[0, 12:] = table[1, [2, 11, 12, 14]] = np.nan
    return table


AWKWARD = {
    "one donor": lambda: study("sc", outcomes(2), {"u0": 12}),
    "no inference": lambda: study("sc", outcomes(), {"u0": 9}, inference={"method": "none"}),
    "dates": lambda: study("sc", daily(outcomes(5)), {"u0": "2022-01-06"}),
    "constant": lambda: study("sc", np.ones((20, 6)), {f"u{i}": 5 for i in range(17)}),
    "ends": lambda: study(
        "sc", outcomes(6), {"u0": 8, "u1": 10}, panel={"last_treated": 11, "cooldown": 1}
    ),
    "gaps": lambda: study("tasc", without_treated_outcomes(outcomes(8)), {"u0": 12, "u1": 12}),
    "control character": lambda: study("sc", outcomes(2), {"a\x01": 12}, units=["a\x01", "b"]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_results_can_be_drawn(case):
    assert_drawable(AWKWARD[case]()[0])


def test_a_png_draws_chinese_letters_if_a_font_has_them():
    if not any("NotoSansCJK" in path for path in findSystemFonts()):
        pytest.skip("Noto Sans CJK is not installed")
    # Without the font, every letter of a script is the same box.
    pair = [Chart("test", title, "", lambda canvas: canvas.axes(1)) for title in "東京"]
    assert chart_file(pair[0], "png") != chart_file(pair[1], "png")


def test_a_long_name_keeps_the_end_that_tells_it_apart():
    assert shortened("short", 20) == "short"
    assert shortened("a" * 50 + " 17", 20) == "a" * 13 + "…aaa 17"
    assert len(shortened("店" * 50, 20)) == 11


@pytest.mark.parametrize(
    ("period", "day"),
    [
        ("1970-01-11", 10),
        ("1970-02", 31),
        ("1970-Q2", 90),
        ("1970-W02", 4),
        ("1970-01-02T12:00:00Z", 1.5),
        ("1970-01-02T06:00:00.000", 1.25),
    ],
)
def test_each_form_of_period_has_its_position(period, day):
    assert position(period) == day
