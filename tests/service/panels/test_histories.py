"""SyncTwin's histories, and its refusals at submission."""

import numpy as np
import pytest
from pydantic import ValidationError

from service.methods.synctwin import SyncTwinOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.problems import InvalidInput
from service.schemas.study import Study
from service.settings import Settings
from service.tables.reading import table_from_rows

PANEL = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d", "covariates": ["x"]}


def series(unit, times=range(8), start=None, arm=1, **extra):
    return [
        {"unit": unit, "time": time, "y": 10.0 * index, "x": -index, **extra}
        | {"d": arm if start is not None and time >= start else 0}
        for index, time in enumerate(times)
    ]


def controls(count=12, **fields):
    return [row for index in range(count) for row in series(f"c{index}", **fields)]


def blank(rows, unit, times, *columns):
    empty = dict.fromkeys(columns)
    return [row | empty if row["unit"] == unit and row["time"] in times else row for row in rows]


def prepare(rows, panel=None, checks=(), **options):
    study = Study.model_validate({"panel": PANEL | (panel or {}), "checks": checks})
    records = assign_roles(table_from_rows(rows, Settings()), study.panel, Settings())
    return SyncTwinOptions(**options).prepare(records, study, None)


def refusal(*arguments, **options):
    with pytest.raises(InvalidInput) as caught:
        prepare(*arguments, **options)
    return caught.value.errors[0].pointer, caught.value.detail


def own(histories, unit):
    return histories.records.unit_codes == histories.records.units.index(unit)


def names(histories, units):
    return [histories.records.units[unit] for unit in units]


def warnings(histories):
    return {notice.code: notice.message for notice in histories.warnings}


BASIC = controls() + series("t", start=5)


def test_a_common_start_is_every_controls_reference_time():
    found = prepare(BASIC)
    assert found.times[own(found, "c3")].tolist() == [-5, -4, -3, -2, -1, 0, 1, 2]
    assert (found.visits == (found.times < 0)).all()
    assert (found.step, found.follow_up, found.regular, found.warnings) == (1, 2, True, ())


def test_each_unit_counts_from_its_own_start():
    rows = controls(at=4) + series("t1", start=5, at=None) + series("t2", start=6, at=2)
    found = prepare(rows, {"index_time": "at"})
    assert [found.times[own(found, unit)][0] for unit in ("c0", "t1", "t2")] == [-4, -5, -6]
    assert "'t2'" in warnings(found)["unused_input"]
    pointer, detail = refusal(rows)
    assert pointer == "/panel/index_time" and "'c0'" in detail


def test_index_time_may_date_a_start_since_the_last_untreated_visit():
    rows = controls(at=4) + series("t1", start=5, at=4.25) + series("t2", start=5, at=4)
    found = prepare(rows, {"index_time": "at"})
    assert found.starts.positions[found.treated].tolist() == [4.25, 5]
    assert "'t1'" not in warnings(found)["unused_input"]


def test_a_start_may_fall_between_visits():
    found = prepare(controls() + series("t"), {"treatment": None, "treated": {"t": 4.5}})
    assert found.starts.positions[found.treated].tolist() == [4.5]
    assert found.times[own(found, "t") & found.visits][-1] == -0.5
    assert not found.regular


def test_calendar_months_are_even_whatever_the_start():
    months = [f"{2020 + month // 12}-{month % 12 + 1:02}" for month in range(40)]
    rows = controls(times=months, at="2023-02") + series("t", months, "2022-07", at=None)
    found = prepare(rows, {"index_time": "at"})
    assert found.regular
    assert found.step == pytest.approx(30.44, abs=0.05)
    assert (found.reported & own(found, "t") & (found.times >= 0)).sum() == 3
    assert len(found.donors()) == 12


def test_a_donor_needs_one_later_outcome():
    found = prepare(
        blank(blank(blank(BASIC, "c0", [5, 6, 7], "y"), "c1", [6], "y"), "c2", [7], "y")
    )
    assert names(found, found.donors()) == [f"c{index}" for index in range(1, 12)]
    assert warnings(found)["donors_dropped"].endswith(": 'c0'.")
    assert warnings(found)["donors_interpolated"].endswith(": 'c1'.")


def test_without_the_correction_a_donor_must_last_the_follow_up_but_may_miss_a_visit():
    found = prepare(blank(blank(BASIC, "c0", [7], "y"), "c1", [6], "y"), correction="none")
    assert names(found, found.donors()) == [f"c{index}" for index in range(1, 12)]
    assert "'c0'" in warnings(found)["donors_dropped"]
    assert "'c1'" in warnings(found)["donors_interpolated"]
    absent = prepare([row for row in BASIC if (row["unit"], row["time"]) != ("c4", 6)])
    assert warnings(absent)["donors_interpolated"].endswith(": 'c4'.")


def test_the_follow_up_ends_where_the_controls_do():
    rows = controls() + series("t", range(12), start=5)
    assert prepare(rows).follow_up == 2
    assert "'t'" in warnings(prepare(rows))["follow_up_shortened"]
    assert prepare(rows, follow_up=1.5).follow_up == 1
    assert "there are 0" in refusal(rows, follow_up=5)[1]


def test_units_without_a_history_or_a_follow_up_are_named_and_left_out():
    rows = controls() + series("t") + series("late", [5, 6]) + series("gone", [0, 1])
    treated = dict.fromkeys(["t", "late", "gone"], 5)
    found = prepare(rows, {"treatment": None, "treated": treated})
    assert names(found, found.treated) == ["t"]
    assert "'late'" in warnings(found)["no_history"]
    assert "'gone'" in warnings(found)["no_follow_up"]


def test_a_long_history_loses_empty_rows_before_old_ones():
    found = prepare(blank(BASIC, "t", [2, 3], "y", "x"), max_history=3)
    assert found.times[found.visits & own(found, "t")].tolist() == [-5, -4, -1]
    assert found.times[found.visits & own(found, "c0")].tolist() == [-3, -2, -1]
    assert "'t'" not in warnings(found)["history_shortened"]


def test_filling_uses_only_the_units_own_earlier_values():
    rows = blank(blank(BASIC, "t", [0, 2, 4, 6], "y"), "c5", range(5), "x")
    found = prepare(rows, {"missing": "interpolate"})
    np.testing.assert_equal(found.values[own(found, "t"), 0], [10, 10, 20, 30, 30, 50, np.nan, 70])
    assert np.isnan(found.values[own(found, "c5") & found.visits, 1]).all()
    assert "'t'" in warnings(found)["interpolated_cells"]


def test_drop_units_leaves_out_units_with_a_gap():
    found = prepare(blank(BASIC, "c2", [1], "x"), {"missing": "drop_units"})
    assert "c2" not in names(found, found.donors()) and found.regular
    assert "'c2'" in warnings(found)["dropped_units"]


def test_arms_come_from_the_treatment_column():
    rows = controls() + series("a", start=5, arm=1) + series("b", start=5, arm=2)
    found = prepare(rows, control_arm=0)
    assert found.starts.arm_names == ("1", "2")
    assert [names(found, found.donors(arm)) for arm in (0, 1)] == [["a"], ["b"]]
    assert "control_arm" in refusal(rows)[1]
    rows[-1]["d"] = 1
    assert "more than one treatment: 'b'" in refusal(rows, control_arm=0)[1]


@pytest.mark.parametrize(
    ("rows", "options", "pointer", "words"),
    [
        (controls(), {}, "/panel/treatment", "No unit is treated"),
        (controls(start=5), {}, "/panel/treatment", "Every unit is treated"),
        (controls() + series("t", start=0), {}, "/panel/treatment", "before its start"),
        (controls(9) + series("t", start=5), {}, "/panel", "there are 9"),
        (controls(times=range(5)) + series("t", start=5), {}, "/panel", "no donors"),
        (BASIC, {"control_arm": "none"}, "/estimator/control_arm", "never holds 'none'"),
        (BASIC, {"control_effects": True}, "/estimator/control_effects", "'treated' has 1"),
        (blank(BASIC, "t", [1], "x"), {"encoder": "lstm"}, "/estimator/encoder", "gru_d"),
        (
            [row | {"x": 1 if row["time"] > 5 else None} for row in BASIC],
            {},
            "/panel/covariates/0",
            "'x' has no value before",
        ),
    ],
)
def test_refusals_name_the_cause(rows, options, pointer, words):
    found = refusal(rows, **options)
    assert found[0] == pointer and words in found[1]


def test_unused_inputs_draw_warnings():
    found = prepare(BASIC, checks=["backdate"], temperature=2)
    assert [notice.code for notice in found.warnings] == ["unused_input"] * 2


def test_one_loss_must_have_weight():
    with pytest.raises(ValidationError, match="cannot both be 0"):
        SyncTwinOptions(reconstruction_weight=0, outcome_weight=0)


def test_bootstrap_draws_are_reported_as_unused():
    study = Study.model_validate({"panel": PANEL, "inference": {"draws": 500}})
    records = assign_roles(table_from_rows(BASIC, Settings()), study.panel, Settings())
    found = SyncTwinOptions().prepare(records, study, None)
    assert "inference.draws" in warnings(found)["unused_input"]
    assert "unused_input" not in warnings(prepare(BASIC))


def predicted_times(found):
    rows = own(found, "w") & found.reported & (found.times >= 0)
    return [found.records.periods[code] for code in found.records.period_codes[rows]]


@pytest.mark.parametrize(
    ("waiting", "times"),
    [
        (series("w", range(5)), [5, 6, 7]),
        (series("w", range(20, 24)), [24, 25, 26]),
        (blank(series("w"), "w", range(4, 8), "x", "y"), [5, 6, 7]),
        (series("w", at=3), [3, 4, 5]),
    ],
)
def test_a_decision_falls_at_the_index_time_the_common_start_or_the_next_visit(waiting, times):
    treated = [row for index in range(10) for row in series(f"t{index}", start=5, at=None)]
    rows = [{"at": None} | row for row in controls(at=5) + treated + waiting]
    found = prepare(rows, {"index_time": "at"}, predict=["w"])
    assert predicted_times(found) == times and not warnings(found)
    assert "w" not in names(found, [*found.donors(), *found.donors(0), *found.treated])


def test_predictions_keep_to_the_calendar_and_end_where_the_treated_do():
    months = [f"2020-{month:02}-01" for month in range(1, 13)]
    treated = [row for index in range(10) for row in series(f"t{index}", months[:8], months[5])]
    rows = controls(times=months) + treated + series("w", months[:11])
    assert predicted_times(prepare(rows, predict=["w"])) == [months[-1], "2021-01-01", "2021-02-01"]


def test_a_small_arm_is_left_out_of_predictions():
    treated = [row for index in range(10) for row in series(f"t{index}", start=5)]
    rows = controls() + treated + series("rare", start=5, arm=2) + series("w", range(5))
    assert warnings(prepare(rows, predict=["w"], control_arm=0))["arms_left_out"].endswith("'2'.")
    assert refusal(BASIC + series("w", range(5)), predict=["w"])[0] == "/estimator/predict"
    assert refusal(rows, predict=["w", "t0"], control_arm=0)[0] == "/estimator/predict/1"
