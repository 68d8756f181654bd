"""Requests whose reports cover every kind of chart, with names that look like code."""

import json

import numpy as np

from simulations.factor_model import factor_outcomes
from tests.inprocess import rows_of
from tests.stack import EXAMPLES

SCRIPT, FORMULA, MATHS = "<script>alert(1)</script>", "=1+1", "$x^2$"
HOSTILE = [SCRIPT, FORMULA, MATHS]
LONG_NAME = "東京都千代田区丸の内一丁目の非常に長い名前を持つ旗艦店舗第十二号館地下食品売り場"
OUTCOME = '<img src="x"> $\\frac$'


def example(name, **estimator):
    request = json.loads((EXAMPLES / f"{name}.json").read_text())
    request["estimator"] |= estimator
    return request


def hostile_request():
    """Three treated units, whose outcomes fall by 5, and donors with awkward names."""
    outcomes = factor_outcomes(np.random.default_rng(0), 24, 14)
    outcomes[:3, 10:] -= 5
    names = [*HOSTILE, *(f"{LONG_NAME} {number}" for number in range(21))]
    rows = [{OUTCOME: row.pop("y"), **row} for row in rows_of(outcomes, names)]
    treated = dict.fromkeys(HOSTILE, 11)
    return {
        "data": {"rows": rows},
        "panel": {"unit": "unit", "time": "time", "outcome": OUTCOME, "treated": treated},
        "estimator": {"method": "tsc"},
        "checks": ["backdate", "leave_one_out"],
        "labels": {SCRIPT: SCRIPT},
    }


def blips_request():
    request = example("blips")
    for sequence, name in zip(request["estimator"]["sequences"], HOSTILE, strict=True):
        sequence["name"] = name
    return request
