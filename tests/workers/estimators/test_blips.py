import random
from itertools import product

import numpy as np
import pytest

from service.schemas.results.sequences import BlipsParameters
from simulations.dynamical import simulate
from tests.blips_cases import NO_INFERENCE, codes, run_blips, sequences_of, without_first_takers
from workers.context import Monitor
from workers.estimators.blips import model

NOISY = simulate(400, 3, covariates=8, pre_periods=2, covariate_noise=0.5)
EXACT = simulate(400, 3, covariates=5, noise=0)
ALL_PATHS = list(product(range(3), repeat=3))


def numbers(result):
    """(sequences, 6, units)"""
    fields = "estimate", "lower", "upper", "effect", "effect_lower", "effect_upper"
    return np.array([[getattr(item.units, name) for name in fields] for item in result.sequences])


def stored(parameters):
    return BlipsParameters.model_validate_json(parameters.model_dump_json())


@pytest.fixture(scope="module")
def fitted():
    return run_blips(NOISY.rows())


def test_defaults_ask_for_each_action_throughout(fitted):
    result, _ = fitted
    control, first, _ = result.sequences
    assert [item.name for item in result.sequences] == ["always 0", "always 1", "always 2"]
    assert (first.actions, first.at) == ({"3": "1", "4": "1", "5": "1"}, 5)
    assert (control.effect.estimate, control.effect.upper, control.effect.p_value) == (0, 0, None)
    assert result.summary() == first.effect
    assert first.mean.estimate == pytest.approx(np.mean(first.units.estimate))
    assert first.effect.estimate == pytest.approx(first.mean.estimate - control.mean.estimate)
    blips = [blip for blip in result.blips if (blip.at, blip.action) == (5, "1")]
    assert first.effect.estimate == pytest.approx(sum(blip.effect.estimate for blip in blips))


def test_the_table_counts_first_takers_and_its_tests_agree_with_its_intervals(fitted):
    blips = fitted[0].blips
    assert len(blips) == 12
    for blip in blips:
        opening = NOISY.actions[:, : blip.period]
        takers = (opening == [0] * (blip.period - 1) + [int(blip.action)]).all(axis=1)
        assert blip.donors == takers.sum()
        assert 1 < blip.condition_number < 10
        assert (blip.effect.p_value < 0.05) == (blip.effect.lower * blip.effect.upper > 0)


@pytest.mark.parametrize("rounded", [False, True], ids=["distinct outcomes", "tied outcomes"])
def test_row_order_and_unit_names_change_nothing(rounded):
    rows = [{**row, "y": round(row["y"])} if rounded else row for row in NOISY.rows()]
    renamed = [{**row, "unit": f"v{399 - int(row['unit'][1:])}"} for row in rows]
    random.Random(0).shuffle(renamed)
    expected = numbers(run_blips(rows)[0])
    np.testing.assert_allclose(numbers(run_blips(renamed)[0])[..., ::-1], expected, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_the_units_of_the_outcome_and_covariates_change_only_the_scale(fitted, scale):
    rows = [
        {**row, "y": scale * (row["y"] + 50), "x0": 1e9 * row["x0"], "x1": 1990 - row["x1"] / 7}
        for row in NOISY.rows()
    ]
    rescaled = numbers(run_blips(rows)[0]) / scale
    rescaled[:, :3] -= 50
    np.testing.assert_allclose(rescaled, numbers(fitted[0]), atol=1e-5)


def test_the_seed_moves_only_the_intervals(fitted):
    assert run_blips(NOISY.rows()) == fitted
    other, ours = numbers(run_blips(NOISY.rows(), study={"seed": 1})[0]), numbers(fitted[0])
    assert (other[:, 0] == ours[:, 0]).all()
    assert (other[:, 1] != ours[:, 1]).all()


def test_without_inference_there_are_only_estimates(fitted):
    result, parameters = run_blips(NOISY.rows(), study={"inference": NO_INFERENCE})
    answer = result.sequences[1]
    assert answer.units.estimate == fitted[0].sequences[1].units.estimate
    assert set(answer.units.lower) == {answer.effect.level, answer.effect.p_value} == {None}
    assert parameters.draws is None
    assert "no_intervals" in codes(run_blips(NOISY.rows(), learned=parameters)[0])


def test_a_lower_level_narrows_intervals(fitted):
    result, _ = run_blips(NOISY.rows(), study={"inference": {"level": 0.5}})
    narrow, wide = result.sequences[1].mean, fitted[0].sequences[1].mean
    assert narrow.level == 0.5
    assert (narrow.upper - narrow.lower) / (wide.upper - wide.lower) == pytest.approx(
        0.34, abs=0.02
    )


def test_a_control_that_varies_by_period():
    data = simulate(300, 3, covariates=5, noise=0, control=(1, 0, 2))
    asked = [{"name": "one step", "actions": {"1": "0"}}]
    answer = run_blips(data.rows(), control={"1": 1, "3.0": "2"}, sequences=asked)[0].sequences[0]
    np.testing.assert_allclose(answer.units.estimate, data.truth((0, 0, 2)), atol=1e-8)
    effect = data.truth((0, 0, 2)) - data.truth((1, 0, 2))
    np.testing.assert_allclose(answer.units.effect, effect, atol=1e-8)


def test_a_missing_action_spoils_only_what_rests_on_it():
    rows = without_first_takers(EXACT, period=2, action=1)
    paths = [*ALL_PATHS, (1,), (2,), (0, 2)]
    result, _ = run_blips(rows, sequences=sequences_of(EXACT, paths))
    for path, answer in zip(paths, result.sequences, strict=True):
        # Some who leave in period 1 take the action in period 2, so their later outcomes hold it.
        assert answer.identified == (len(path) == 1 or (path[0] == 0 and path[1] != 1))
        if answer.identified:
            units = [int(unit[1:]) for unit in answer.units.unit]
            np.testing.assert_allclose(answer.units.estimate, EXACT.truth(path)[units], atol=1e-8)
        else:
            assert "No unit first left control with '1' in period 2." in answer.reason
            assert (answer.mean.estimate, answer.units.unit) == (None, [])
    spoiled = {(blip.period, blip.at, blip.action) for blip in result.blips if not blip.identified}
    assert spoiled == {(2, 2, "1"), (2, 3, "1"), *product([1], [2, 3], "12")}
    assert "not_identified" in codes(result)


def test_a_time_invariant_lag_needs_a_unit_that_left_early_enough():
    data = simulate(400, 3, covariates=5, noise=0, time_invariant=True)
    rows = without_first_takers(data, period=1, action=1)
    asked = sequences_of(data, [(1, 0, 0), (2, 1, 1), (1, 1)])
    early, *rest = run_blips(rows, dynamics="time_invariant", sequences=asked)[0].sequences
    assert early.reason == "No unit first left control with '1' by period 1 (for lag 2)."
    assert all(answer.identified for answer in rest)


@pytest.mark.parametrize("dynamics", ["time_varying", "time_invariant", "unrestricted"])
def test_an_action_before_anyone_left_control_is_not_identified(dynamics):
    asked = [{"name": "early", "actions": {"2": "1"}}]
    answer = run_blips(NOISY.rows(), dynamics=dynamics, sequences=asked)[0].sequences[0]
    assert "No unit first left control with '1' in period 2" in answer.reason


@pytest.mark.parametrize(
    ("donors", "identified", "has_interval"), [(3, False, False), (4, True, False), (6, True, True)]
)
def test_barely_enough_donors(donors, identified, has_interval):
    data = simulate(300, 2, covariates=5)
    surplus = np.flatnonzero((data.actions == (0, 1)).all(axis=1))[donors:]
    excluded = {"exclude": [f"u{unit}" for unit in surplus]}
    result, _ = run_blips(data.rows(), panel=excluded, sequences=sequences_of(data, [(2, 0)]))
    answer = result.sequences[0]
    assert (answer.identified, answer.mean.lower is not None) == (identified, has_interval)
    assert ("few_donors" in codes(result)) == identified
    assert ("no_intervals" in codes(result)) == (identified and not has_interval)
    assert identified or "Only 3 units first left control with '1' in period 2" in answer.reason


def test_unrestricted_answers_only_sequences_that_units_took():
    paths = [(0, 0, 1), (0, 2), (1, 0, 2)]
    rows = [row for row in EXACT.rows() if tuple(EXACT.actions[int(row["unit"][1:])]) != paths[-1]]
    result, parameters = run_blips(
        rows, dynamics="unrestricted", sequences=sequences_of(EXACT, paths[1:])
    )
    assert result.sequences[1].reason == "No unit took the sequence '1' in 1, '0' in 2, '2' in 3."
    assert result.blips == []
    reused, _ = run_blips(
        EXACT.rows(), learned=stored(parameters), sequences=sequences_of(EXACT, paths)
    )
    for path, answer in zip(paths[:2], reused.sequences, strict=False):
        np.testing.assert_allclose(answer.units.estimate, EXACT.truth(path), atol=1e-8)


@pytest.mark.parametrize(("goal", "sign"), [("max", 1), ("min", -1)])
def test_the_best_sequence_is_that_of_a_full_search(goal, sign):
    costs = np.array([0.1, 0.6, 0.3])
    best = {"goal": goal, "costs": dict(zip("012", costs.tolist(), strict=True))}
    result, _ = run_blips(EXACT.rows(), best=best)
    outcomes = np.array([EXACT.truth(path) for path in ALL_PATHS])
    spent = costs[ALL_PATHS].sum(axis=1)
    winners = (sign * outcomes - spent[:, None]).argmax(axis=0)
    units = result.best.units
    assert [tuple(map(int, path)) for path in units.actions] == [ALL_PATHS[i] for i in winners]
    np.testing.assert_allclose(units.estimate, outcomes[winners, range(400)], atol=1e-8)
    np.testing.assert_allclose(units.cost, spent[winners])
    assert result.best.optimistic
    assert "best_is_optimistic" in codes(result)


def test_the_best_sequence_avoids_what_is_not_identified():
    best = run_blips(without_first_takers(EXACT, period=2, action=1), best={})[0].best
    assert [set(period) for period in zip(*best.units.actions, strict=True)] == [
        {"0"},
        {"0", "2"},
        {"0", "1", "2"},
    ]


def test_the_best_unrestricted_sequence():
    best = run_blips(EXACT.rows(), dynamics="unrestricted", best={"at": 1})[0].best
    truth = np.max([EXACT.truth((action,)) for action in range(3)], axis=0)
    np.testing.assert_allclose(best.units.estimate, truth, atol=1e-8)


def test_stored_parameters_give_the_same_answers_and_intervals(fitted):
    asked = sequences_of(NOISY, [(1, 0, 2), (2, 1)])
    reused, _ = run_blips(NOISY.rows(), learned=stored(fitted[1]), sequences=asked)
    fresh, _ = run_blips(NOISY.rows(), sequences=asked)
    assert (reused.sequences, reused.blips) == (fresh.sequences, fresh.blips)


def test_a_large_model_stores_only_some_of_its_draws(fitted, monkeypatch):
    monkeypatch.setattr(model, "STORED_VALUES", 1)
    _, parameters = run_blips(NOISY.rows())
    assert parameters.draws.count == 50
    few = run_blips(NOISY.rows(), learned=stored(parameters))[0].sequences[1].effect
    every = fitted[0].sequences[1].effect
    assert few.upper - few.lower == pytest.approx(every.upper - every.lower, rel=0.3)


def test_new_units_in_other_units_draw_warnings(fitted):
    rows = [{**row, "euros": 100 * row["y"], "x9": 1} for row in NOISY.rows()[:50]]
    result, _ = run_blips(rows, panel={"outcome": "euros"}, learned=fitted[1])
    assert {"extrapolation", "another_outcome", "unused_input"} <= set(codes(result))


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ({"rank": 2}, "rank_too_low"),
        ({"rank": 9}, "rank_lowered"),
        ({"panel": {"covariates": ["x0", "x1"]}}, "feature_noise_unknown"),
        ({"study": {"checks": ["backdate"]}}, "unused_input"),
        ({"study": {"inference": {"max_placebos": 5}}}, "unused_input"),
        ({"sequences": [{"name": "late", "actions": {"3": "1"}, "at": 2}]}, "unused_input"),
    ],
)
def test_warnings(arguments, code):
    assert codes(run_blips(EXACT.rows(), **arguments)[0]) == [code]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dynamics", ["time_varying", "time_invariant", "unrestricted"])
def test_tiny_and_degenerate_panels_get_an_answer_or_a_reason(dynamics):
    rng = np.random.default_rng(0)
    for _ in range(40):
        units, periods, width = rng.choice([2, 3, 5, 30]), rng.integers(2, 8), rng.integers(1, 9)
        outcome = rng.choice([0, 1, 1e-90, 1e90]) * rng.integers(3, size=(units, periods))
        covariates = rng.integers(2, size=(units, width))
        actions = rng.integers(3, size=(units, periods)) * (rng.random((units, periods)) < 0.3)
        actions[:, : rng.integers(periods)], actions[0], actions[1, -1] = 0, 0, 1
        covariates[:2, 0] = 0, 1
        rows = [
            {"unit": n, "time": t, "y": float(outcome[n, t]), "action": int(actions[n, t])}
            | {f"x{index}": int(value) for index, value in enumerate(covariates[n])}
            for n, t in product(range(units), range(periods))
        ]
        rank = "auto" if rng.random() < 0.7 else int(rng.integers(1, 12))
        result, parameters = run_blips(rows, dynamics=dynamics, rank=rank, best={})
        assert stored(parameters) == parameters
        assert type(result).model_validate_json(result.model_dump_json()) == result
        for answer in result.sequences:
            assert bool(answer.reason) != bool(answer.units.estimate)


def test_the_monitor_can_stop_the_bootstrap_midway():
    heard = []

    class Stopping(Monitor):
        def progress(self, stage, done, total):
            heard.append((stage, done, total))
            if (stage, done) == ("bootstrap", 7):
                raise InterruptedError

    with pytest.raises(InterruptedError):
        run_blips(NOISY.rows(), study={"monitor": Stopping()})
    assert sorted({done for stage, done, _ in heard if stage == "bootstrap"}) == list(range(8))
    assert heard[-1] == ("bootstrap", 7, 15)


def test_a_huge_constant_outcome_has_intervals_that_do_not_overflow():
    rows = [
        {"unit": unit, "time": 1, "y": 1e80, "action": unit % 2, "x": unit**0.5}
        for unit in range(40)
    ]
    effect = run_blips(rows)[0].sequences[0].effect
    assert -1e70 < effect.lower <= effect.upper < 1e70
