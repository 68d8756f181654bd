import pytest

from service.methods import blips
from service.methods.blips import BlipsOptions
from service.methods.blips_questions import Question
from service.panels.shaping.roles import assign_roles
from service.schemas.problems import InvalidInput
from service.schemas.study import Study
from service.settings import Settings
from service.tables.reading import table_from_rows
from simulations.dynamical import simulate
from tests.blips_cases import codes, panel_of, run_blips

HISTORIES = {"a": "00000", "b": "00012", "c": "00002"}


def table(histories=HISTORIES, **changes):
    """`changes` maps a unit and period, such as b4, to new cells."""
    return [
        {"unit": unit, "time": time, "y": 10 * place + time, "action": action, "x": place}
        | changes.get(f"{unit}{time}", {})
        for place, (unit, actions) in enumerate(histories.items())
        for time, action in enumerate(actions, start=1)
    ]


def prepare(rows, panel=None, learned=None, **options):
    study, settings = Study(panel=panel_of(rows, **(panel or {}))), Settings()
    records = assign_roles(table_from_rows(rows, settings), study.panel, settings)
    return BlipsOptions(**options).prepare(records, study, learned)


def test_features_are_covariates_then_outcomes_before_anyone_leaves():
    panel = prepare(table(b1={"x": None})).panel
    assert (panel.feature_periods, panel.periods) == ((1, 2, 3), (4, 5))
    assert panel.features.tolist() == [[0, 1, 2, 3], [1, 11, 12, 13], [2, 21, 22, 23]]
    assert panel.history.actions.tolist() == [[0, 0], [1, 2], [0, 2]]


def test_interpolation_never_reads_a_period_with_actions():
    panel = prepare(table(a2={"y": None}, b3={"y": None}), {"missing": "interpolate"}).panel
    assert panel.features[:2, 1:].tolist() == [[1, 2, 3], [11, 12, 12]]
    assert codes(panel) == ["interpolated_cells"]


def test_a_dropped_unit_does_not_end_the_feature_periods():
    panel = prepare(table(b5={"y": None}), {"missing": "drop_units"}).panel
    assert (panel.units, panel.periods, codes(panel)) == (("a", "c"), (5,), ["dropped_units"])


def test_dates_name_periods_in_any_spelling():
    rows = [{**row, "time": f"2024-0{row['time']}"} for row in table()]
    asked = [{"name": "s", "actions": {"2024-04-01": 1.0}, "at": "2024-04"}]
    assert prepare(rows, sequences=asked).sequences == (Question("s", {0: 1}, 0),)


def test_a_changing_covariate_gives_its_first_value():
    panel = prepare(table(a3={"x": 9}, b1={"x": None}, b2={"x": -4})).panel
    assert panel.features[:, 0].tolist() == [0, -4, 2]
    assert codes(panel) == ["changing_covariate"]
    assert "'a', 'b'" in panel.warnings[0].message and "biases" not in panel.warnings[0].message
    late = table(**{f"b{time}": {"x": None} for time in (1, 2, 3)}, b5={"x": 7})
    assert "For 1 unit that is not from before" in prepare(late).warnings[0].message


def test_one_refusal_names_all_that_is_missing():
    histories = {"a": "10", "b": "01", "c": "00", "d": "00"}
    rows = table(histories, c1={"y": None}, d2={"action": None})
    with pytest.raises(InvalidInput) as refusal:
        prepare(rows, {"covariates": []})
    pointers = [error.pointer.removeprefix("/panel/") for error in refusal.value.errors]
    assert pointers == ["treatment", "outcome", "missing", "treatment", "covariates"]
    for words in "'d' at 2", "'c' at 1", "keeps 2 of 4", "no control units", "no features":
        assert words in refusal.value.detail


def test_a_wrong_control_does_not_hide_the_gaps():
    with pytest.raises(InvalidInput, match=r"set estimator.control.*'b' at 2"):
        prepare(table(b2={"y": None}), control="none")


def sequence(**fields):
    return {"sequences": [{"name": "s", **fields}]}


@pytest.mark.parametrize(
    ("rows", "arguments", "pointer", "words"),
    [
        (table(), {"panel": {"treatment": None}}, "/panel/treatment", "each unit's action"),
        (table({"a": "00", "b": "00"}), {}, "/panel/treatment", "No unit ever leaves"),
        (table({"a": "001", "b": "010"}), {}, "/panel/treatment", "set panel.end to 2"),
        (table(), {"control": "none"}, "/estimator/control", "no control units"),
        (table({"a": ["", ""], "b": ["", "1"]}), {}, "/estimator/control", "an empty cell"),
        (table(), {"control": {"9": "0"}}, "/estimator/control/9", "from 1 to 5"),
        (table({"a": "12", "b": "11"}), {"control": {"1": 1}}, "/estimator/control", "periods 2"),
        (table(), {"panel": {"anticipation": 1}}, "/panel/anticipation", "cannot honour"),
        (table({"a": "0", "b": "1"}, b1={"x": None}), {}, "/panel/covariates", "missing for 'b'"),
        (table({"a": "0", "b": "1"}, b1={"x": 0}), {}, "/panel/covariates", "same for all"),
        (table()[:-1], {}, "/panel/treatment", "'c' at 5"),
        (
            table(b4={"y": None}),
            {"panel": {"missing": "interpolate"}},
            "/panel/outcome",
            "'b' at 4. Only outcomes from before",
        ),
        (
            table(a1={"y": None}, b2={"y": None}, c1={"y": None}),
            {"panel": {"missing": "drop_units"}},
            "/panel/missing",
            "leaves none",
        ),
        (table({str(n): ["0", str(n)] for n in range(101)}), {}, "/panel/treatment", "101 diff"),
        (table(), sequence(at=2), "/estimator/sequences/0/at", "from 4 to 5"),
        (table(), sequence(at="soon"), "/estimator/sequences/0/at", "'soon'"),
        (table(), sequence(actions={"6": 1}), "/estimator/sequences/0/actions/6", "'6'"),
        (
            table(),
            sequence(actions={"4": 1, "4.0": 2}),
            "/estimator/sequences/0/actions/4.0",
            "twice",
        ),
        (table(), {"sequences": [{"name": "s"}] * 2}, "/estimator/sequences/1/name", "own name"),
        (table(), {"best": {"costs": {"a/b": 1}}}, "/estimator/best/costs/a~1b", "'a/b'"),
    ],
)
def test_refusals_name_their_cause(rows, arguments, pointer, words):
    with pytest.raises(InvalidInput) as refusal:
        prepare(rows, **arguments)
    assert refusal.value.errors[0].pointer == pointer
    assert words in refusal.value.detail


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("MAX_BLIPS", "6 blips"),
        ("MAX_UNIT_OUTCOMES", "fewer sequences"),
        ("MAX_UNIT_DRAWS", "draws"),
    ],
)
def test_sizes_are_bounded(monkeypatch, limit, words):
    monkeypatch.setattr(blips, limit, 5)
    with pytest.raises(InvalidInput, match=words):
        prepare(table())


@pytest.mark.parametrize(
    ("rows", "panel", "words"),
    [
        (table(), {"covariates": []}, "covariates 'x'"),
        (table(), {"start": 2}, "this data lacks: 1"),
        (table(b2={"y": None}), {}, "'b' at 2"),
        (table(c1={"action": "1"}), {}, "must be in control .* 'c' at 1"),
    ],
)
def test_new_units_need_the_fitted_features(rows, panel, words):
    fitted = [
        {**row, "x": row["x0"]} for row in simulate(60, 1, covariates=1, pre_periods=2).rows()
    ]
    _, learned = run_blips(fitted, panel={"covariates": ["x"]})
    with pytest.raises(InvalidInput, match=words):
        prepare(rows, panel, learned)
