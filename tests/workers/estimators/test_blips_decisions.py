"""What did units gain, and what should they do next?"""

from itertools import product

import numpy as np
import polars as pl
import pytest

from benchmarks.blips_promotions import COSTS, answers_and_truths, ask, total
from service.reports.sequences.presenter import SequencesPresenter
from service.schemas.problems import InvalidInput
from simulations import promotions
from simulations.dynamical import simulate
from tests.blips_cases import codes, run_blips, sequences_of, without_first_takers
from tests.stack import EXAMPLES
from workers.kernels.blips.answers import Contrast, Share, evaluate, evaluate_shares

EXACT = simulate(400, 3, covariates=5, noise=0)
OBSERVED = {"name": "observed", "base": "observed"}


@pytest.mark.parametrize("dynamics", ["time_varying", "time_invariant"])
def test_without_noise_every_answer_is_the_truth(dynamics):
    for name, answer in answers_and_truths(1, noise=0, dynamics=dynamics).items():
        np.testing.assert_allclose(answer.estimate, answer.truth, atol=1e-7, err_msg=name)


def test_best_keeps_the_past_and_beats_every_other_future():
    stores, actions, sales = promotions.simulate(1, noise=0)
    best, costs = ask(actions, sales).best, np.array(list(COSTS.values()))
    chosen = np.vectorize(promotions.ACTIONS.index)(best.units.actions).T
    np.testing.assert_array_equal(chosen[:2], actions[8:10])
    worths = [
        total(stores, [*actions[:10], *future]) - costs[list(future)].sum()
        for future in product(range(3), repeat=2)
    ]
    worth = np.subtract(best.units.estimate, best.units.cost) + costs[actions[8:10]].sum(axis=0)
    np.testing.assert_allclose(worth, np.max(worths, axis=0), atol=1e-7)


def test_shares_give_each_unit_the_interval_of_its_own_sum():
    rng = np.random.default_rng(0)
    design, noise = rng.normal(size=(3000, 3)), np.array([0, 0.1, 0.2])
    one, other = (Contrast(rng.normal(size=3), rng.normal(size=(3, 200)), n) for n in (30, 9))
    both = Contrast(one.coefficients + other.coefficients, one.deviations + other.deviations, 9)
    everyone = np.arange(len(design))
    units, _ = evaluate_shares([Share(everyone, one), Share(everyone[::2], other)], design, noise)
    for rows, contrast in ((everyone[::2], both), (everyone[1::2], one)):
        plain = evaluate(contrast, design[rows], noise)
        np.testing.assert_allclose(units.estimate[rows], plain.estimate)
        np.testing.assert_allclose(units.margin(0.9)[rows], plain.margin(0.9))
    _, mean = evaluate_shares([Share(everyone, one), Share(everyone, other)], design, noise)
    plain = evaluate(both, design.mean(axis=0, keepdims=True), noise / len(design))
    np.testing.assert_allclose(mean.margin(0.9), plain.margin(0.9))


def test_totals_and_comparisons_need_no_effects_that_add():
    data = simulate(3000, 2, covariates=5, noise=0)
    first, second = sequences_of(data, [(1, 2), (2, 1)])
    sequences = [first | {"total": True, "against": "21"}, second]
    result, _ = run_blips(
        data.rows(), dynamics="unrestricted", sequences=sequences, best={"total": True}
    )

    def truth(path):
        return data.truth(path) + data.truth(path[:1])

    np.testing.assert_allclose(result.sequences[0].units.effect, truth((1, 2)) - truth((2, 1)))
    unit = 7
    chosen = tuple(map(int, result.best.units.actions[unit]))
    assert result.best.units.estimate[unit] == pytest.approx(truth(chosen)[unit])
    with pytest.raises(ValueError, match="need effects that add"):
        run_blips(data.rows(), dynamics="unrestricted", sequences=[OBSERVED])


def test_an_own_action_of_unknown_effect_withholds_that_unit_and_the_mean():
    rows = without_first_takers(EXACT, period=1, action=1)
    learned = run_blips(rows)[1]
    result, _ = run_blips(EXACT.rows(), learned=learned, sequences=[OBSERVED], best={"start": 2})
    answer, known = result.sequences[0], np.flatnonzero(EXACT.actions[:, 0] != 1)
    for part in answer, result.best:
        assert not part.identified and "No unit first left control with '1'" in part.reason
        assert part.units.unit == [f"u{unit}" for unit in known]
    assert answer.effect.estimate is None and result.best.effect is None
    np.testing.assert_allclose(answer.units.estimate, EXACT.outcome[known, -1], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "pointer", "words"),
    [
        ({"sequences": [OBSERVED]}, "/sequences/0/base", "'u0' at 3"),
        ({"sequences": [{"name": "s", "against": "s"}]}, "/sequences/0/against", "No other"),
        (
            {"sequences": [OBSERVED | {"at": 2}, {"name": "s", "against": "observed"}]},
            "/sequences/1/against",
            "'u0' at 3",
        ),
        ({"best": {"start": 3, "at": 2}}, "/best/start", "earlier start"),
    ],
)
def test_questions_that_the_data_cannot_pose_are_refused(options, pointer, words):
    learned = run_blips(EXACT.rows())[1]
    with pytest.raises(InvalidInput, match=words) as refusal:
        run_blips(EXACT.rows()[:2], learned=learned, **options)
    assert refusal.value.errors[0].pointer == f"/estimator{pointer}"


@pytest.mark.parametrize("dynamics", ["time_varying", "time_invariant"])
def test_a_final_outcome_alone_gives_the_final_effects(dynamics):
    data = simulate(400, 3, covariates=5, pre_periods=2, noise=0, time_invariant=True)
    rows = [row if row["time"] in (1, 5) else row | {"y": None} for row in data.rows()]
    sequences = sequences_of(data, [(1, 0, 2), (1, 2)])
    fitted, learned = run_blips(rows, dynamics=dynamics, sequences=sequences)
    first_rows = [row for row in rows if row["time"] == 1]
    for result in fitted, run_blips(first_rows, learned=learned, sequences=sequences)[0]:
        final, earlier = result.sequences
        np.testing.assert_allclose(final.units.estimate, data.truth((1, 0, 2)), atol=1e-8)
        assert earlier.reason == "No unit has an outcome in period 4."


@pytest.mark.parametrize(
    ("goal", "pick", "word"), [("max", max, "highest"), ("min", min, "lowest")]
)
def test_the_finding_leads_with_the_best_sequence(goal, pick, word):
    result, _ = run_blips(simulate(400, 2, covariates=5).rows(), best={"goal": goal})
    first, second = result.sequences[1:]
    winner = pick(first, second, key=lambda each: each.effect.estimate)
    gap = abs(first.effect.estimate - second.effect.estimate)
    assert (result.lead.sequence, result.summary()) == (winner.name, first.effect)
    assert abs(result.lead.difference.estimate) == pytest.approx(gap)
    claim, caveat = SequencesPresenter(result).finding()
    assert f'"{winner.name}"' in claim
    assert f"the {word} outcome" in caveat and f'"{result.lead.runner_up}" (95% interval' in caveat


def test_a_total_among_the_units_and_a_partly_reported_last_week_are_named():
    table = pl.read_csv(EXAMPLES / "promotions.csv", schema_overrides={"store": pl.String})
    table.columns = ["unit", "time", "action", "y"]
    chain = table.group_by("time").agg(pl.sum("y"), unit=pl.lit("HQ"), action=pl.lit("none"))
    result, _ = run_blips(table.to_dicts() + chain.to_dicts(), control="none")
    assert any(
        each.code == "aggregate_donor" and '["HQ"]' in each.message for each in result.warnings
    )

    halved = table.with_columns(pl.col("y") / (1 + (pl.col("time") == 12))).to_dicts()
    assert codes(run_blips(halved, control="none")[0]) == ["incomplete_period"]
    earlier = [{"name": "s", "actions": {"9": "coupon"}, "at": 11}]
    assert codes(run_blips(halved, control="none", sequences=earlier)[0]) == []
