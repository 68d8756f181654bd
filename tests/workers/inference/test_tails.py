"""The smooth tail, against a plain integration over the unknown scale."""

import numpy as np
import pytest
from scipy import stats

from workers.inference.calibration import calibrate
from workers.inference.tails import FREEDOM, smooth_margins


def margins_of(values, scores, level=0.95, rule=smooth_margins):
    values = np.array(values, dtype=float)[:, None]
    return rule(values, np.ones(values.shape), np.array(scores)[:, None], level)


def plain_p_value(value, scores):
    scales = np.geomspace(1e-3, 1e3, 2001)
    likelihood = np.prod(stats.t.pdf(np.divide.outer(scores, scales), FREEDOM) / scales, axis=0)
    return np.average(2 * stats.t.sf(value / scales, FREEDOM), weights=likelihood)


@pytest.mark.parametrize(("count", "tolerance"), [(5, 0.01), (12, 0.005), (38, 0.002)])
def test_the_interval_ends_where_a_plain_integral_puts_its_level(count, tolerance):
    scores = np.abs(stats.t.rvs(FREEDOM, size=count, random_state=count))
    end = margins_of([0], scores).half_width.item()
    assert plain_p_value(end, scores) == pytest.approx(0.05, abs=tolerance)


@pytest.mark.parametrize("count", [3, 8, 25])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_it_covers_at_any_level_and_agrees_with_its_p_value(count, level):
    draws = np.abs(stats.t.rvs(FREEDOM, size=(1 + count, 20_000), random_state=0))
    own, scores = draws[:1], draws[1:]
    half_width, reached, p_value = smooth_margins(own, np.ones(own.shape), scores, level)
    assert (own <= half_width).mean() == pytest.approx(level, abs=0.01)
    assert ((p_value <= 1 - reached) == (own > half_width)).all()


def test_one_wild_placebo_does_not_set_the_width():
    scores = np.abs(np.random.default_rng(0).normal(size=25))
    wild = np.append(scores[1:], 50)
    growth = [
        margins_of([0], wild, rule=rule).half_width / margins_of([0], scores, rule=rule).half_width
        for rule in (smooth_margins, calibrate)
    ]
    assert growth[0] < 1.3 < 10 < growth[1]


@pytest.mark.parametrize("scores", [[1.0, 2.0], [0.0, 0.0, 0.0, 1.0]])
def test_scores_without_a_scale_keep_their_ranks(scores):
    np.testing.assert_array_equal(margins_of([3], scores), margins_of([3], scores, rule=calibrate))
