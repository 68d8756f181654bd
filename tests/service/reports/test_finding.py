import numpy as np
import pytest

from service.reports import numbers
from service.reports.effects.trust import evidence
from service.reports.registry import presenter_of
from service.schemas.results.common import Estimate
from service.schemas.study import Study
from simulations.dynamical import simulate
from tests.blips_cases import run_blips, sequences_of, without_first_takers
from tests.inprocess import rows_of
from tests.studies import COLUMNS, outcomes, study


def finding(result):
    return " ".join(presenter_of(result, Study(panel=COLUMNS)).finding())


def advice(result):
    return presenter_of(result, Study(panel=COLUMNS)).advice()


def with_effect(att, treated=None, table=None):
    result, _ = study("sc", outcomes() if table is None else table, treated or {"u0": 12})
    relative = att.model_copy(update={"estimate": -0.25})
    return finding(
        result.model_copy(update={"att": att, "relative_effect": relative, "total_effect": att})
    )


def test_a_clear_effect():
    assert with_effect(Estimate(estimate=-4, lower=-6, upper=-2, level=0.9, p_value=0.0004)) == (
        "From period 12 on, y for u0 averaged an estimated 4.00 (25.0%) less per period than it "
        "would have without treatment. The 90% interval runs from -6.00 to -2.00 (p < 0.001). "
        "It excludes zero."
    )


def test_the_verdict_comes_first():
    text = with_effect(Estimate(estimate=4, lower=0, upper=8, level=0.95, p_value=0.06))
    assert text.startswith("Not conclusive: ")
    assert "more per period than" in text
    assert text.endswith("(p = 0.060). It includes zero, so there may be no effect.")
    text = with_effect(Estimate(estimate=4, lower=1, upper=7, level=0.75, p_value=0.25))
    assert text.startswith("Weak evidence: ")
    text = with_effect(Estimate(estimate=4))
    assert text.startswith("Unconfirmed: ")
    assert "cannot be told from chance" in text
    assert with_effect(Estimate(estimate=None)).startswith("The effect on y is unknown")


@pytest.mark.parametrize(
    ("treated", "words"),
    [
        ({"u0": 12, "u1": 12, "u2": 12}, "from period 12 on, y for u0, u1 and u2 averaged"),
        ({"u0": 12, "u1": 12, "u2": 12, "u3": 13}, "once treated, y for the 4 treated units"),
    ],
)
def test_several_units(treated, words):
    assert words in with_effect(Estimate(estimate=1), treated)


def test_an_outcome_that_swings_around_zero_gets_no_percentage():
    table = outcomes()
    assert "%" not in with_effect(Estimate(estimate=1), table=table - table[0].mean())


def test_sequences_that_the_data_cannot_answer_are_owned_up_to():
    data = simulate(120, 2, covariates=5)
    rows = without_first_takers(data, period=2, action=1)

    def said(*paths):
        return finding(run_blips(rows, sequences=sequences_of(data, paths))[0])

    partly = said((0, 1), (0, 0), (0, 2))
    assert 'the sequence "02", y in period 2' in partly
    assert partly.endswith("The data cannot answer 1 of the 3 sequences.")
    assert said((0, 1)).startswith('The data cannot tell what "01" would do to y. No unit')
    assert said((0, 0)).endswith("there is no effect to give.")


def test_abadies_test_is_evidence_and_leaves_the_finding_one_p_value():
    table = outcomes()
    table[0, 11:] += 100
    result = study("sc", table, {"u0": 12}).result
    assert "ranks 1 of 22 (p = 0.045)." in next(evidence(result))
    assert finding(result).count("(p ") == 1


def test_a_logarithm_is_reported_in_percent_only_if_it_is_declared():
    table = 10 + outcomes() / 1e4
    table[0, 11:] += np.log(0.96)
    rows = [row | {"ln_y": row["y"]} for row in rows_of(table)]

    def claim(**panel):
        panel |= {"outcome": "ln_y"}
        result = study("sc", rows, {"u0": 12}, panel=panel).result
        return presenter_of(result, Study(panel=COLUMNS | panel)).finding()

    headline, interval = claim(transform="logged")
    assert "an estimated 4.0% less than" in headline and "runs from -4." in interval
    assert "%" not in claim()[0]


@pytest.mark.parametrize(
    ("lift", "horizon", "words"),
    [
        (0, 8, "Keep going: after 4 of 8 planned periods"),
        (100, 8, "You may stop: after 4 of 8 planned periods, an effect is established."),
        (0, 4, "You may stop: after 4 of 4 planned periods, no effect was found."),
        (0, 3, "this interval is for one look"),
    ],
)
def test_a_look_says_whether_to_stop(lift, horizon, words):
    table = outcomes(25, 40)
    table[0, 36:] += lift
    result = study("sc", table, {"u0": 37}, inference={"horizon": horizon}).result
    assert words in advice(result) and numbers.interval(result.summary()) in finding(result)


def test_abadies_test_is_given_only_for_a_method_that_fits_the_path():
    assert not list(evidence(study("auto", outcomes(), {"u0": 12}).result))
