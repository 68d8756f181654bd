from typing import ClassVar

import pytest

from benchmarks.coverage import METHODS
from service.methods.weighting import ScOptions
from service.schemas.problems import InvalidInput
from simulations.factor_model import treated_panel
from tests.inprocess import rows_of
from tests.studies import message, outcomes, run_of, study


def test_too_few_pre_periods_names_the_unit():
    with pytest.raises(InvalidInput, match=r"at least 3 pre-periods.*u1.*has 2") as refusal:
        study("tasc", outcomes(), {"u1": 3})
    assert refusal.value.errors[0].pointer == "/panel/treated/u1"


def test_too_few_donors_are_refused():
    class Demanding(ScOptions):
        min_donors: ClassVar[int] = 3

    with pytest.raises(InvalidInput, match=r"at least 3 donors"):
        study(Demanding(), outcomes(3), {"u0": 13})


def test_an_outcome_whose_squares_underflow_is_refused():
    with pytest.raises(InvalidInput, match="Multiply the column"):
        study("sc", outcomes() * -1e-200, {"u0": 13})


def test_a_covariate_needs_a_value_before_the_first_start():
    rows = [{**row, "size": row["time"]} for row in rows_of(outcomes())]
    for row in rows:
        if row["unit"] == "u7" and row["time"] < 10:
            row["size"] = None
    assert study("sc", rows, {"u0": 13}, panel={"covariates": ["size"]}).result.att.p_value
    with pytest.raises(InvalidInput, match=r"size.*u7"):
        study("sc", rows, {"u0": 13, "u1": 10}, panel={"covariates": ["size"]})


def test_unused_inference_options_draw_a_warning():
    inference = {"method": "none", "draws": 50, "max_placebos": 5}
    text = message(study("sc", outcomes(), {"u0": 13}, inference=inference).result, "unused_input")
    assert "inference.draws" in text
    assert "inference.max_placebos" in text


@pytest.mark.parametrize("method", METHODS)
def test_the_queue_follows_the_size_of_the_study(method):
    small = treated_panel(outcomes(39, 31), [19])
    large = treated_panel(outcomes(3000, 100), list(range(50, 90)) * 25)
    assert METHODS[method].queue(small, run_of().study) == "short"
    assert METHODS[method].queue(large, run_of().study) == "long"
