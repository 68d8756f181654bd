import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

from workers.inference.calibration import calibrate, estimates, normal_margins

LEVELS = ["0.5", "0.55", "0.7", "0.8", "0.9", "0.93", "0.95", "0.99"]


def plain(value, scale, scores, level):
    """The definition, with exact fractions for the rank."""
    scores = sorted(score for score in scores if not math.isnan(score))
    n = len(scores)
    rank = math.ceil(Fraction(level) * (n + 1))
    p_value = (1 + sum(score >= abs(value) / scale for score in scores)) / (n + 1)
    return scale * scores[min(rank, n) - 1], float(level) if rank <= n else n / (n + 1), p_value


def assert_agree(value, margins, centre=0.0):
    outside = (value < centre - margins.half_width) | (value > centre + margins.half_width)
    assert outside.any() and not outside.all()
    np.testing.assert_array_equal(margins.p_value <= 1 - margins.level, outside)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("placebos", [2, 9, 19, 20, 38, 99])
def test_equals_the_definition(level, placebos):
    random = np.random.default_rng(placebos)
    value, scale = random.normal(0, 2, (6, 4)), random.uniform(0.5, 2, (6, 4))
    scores = np.abs(random.normal(size=(placebos, 4)))
    scores[0, 1] = np.nan
    found = np.array(calibrate(value, scale, scores, float(level)))
    for row, column in np.ndindex(value.shape):
        expected = plain(value[row, column], scale[row, column], scores[:, column], level)
        assert found[:, row, column] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("centre", [0.0, 1e6 / 3])
def test_p_and_interval_agree_on_the_last_bit(level, centre):
    random = np.random.default_rng(0)
    for placebos in (3, 9, 19, 99, 199):
        scores, scale = random.exponential(size=(placebos, 50)), random.uniform(0.1, 9, (1, 50))
        half_width = calibrate(scale, scale, scores, float(level)).half_width
        edges = np.vstack([centre + half_width, centre - half_width])
        value = np.vstack([edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)])
        assert_agree(value, calibrate(value, scale, scores, float(level), centre=centre), centre)


def test_p_of_one_tenth_is_significant_however_it_is_compared():
    found = calibrate(np.array([[18.5]]), np.ones((1, 1)), np.arange(1.0, 20)[:, None], 0.9)
    assert found.half_width.item() == pytest.approx(18)
    assert found.p_value.item() == pytest.approx(0.1)
    assert found.p_value.item() <= min(0.1, 1 - 0.9)


def test_a_tie_counts_against_the_effect_despite_rounding():
    found = calibrate(np.array([[0.1 + 0.2]]), np.ones((1, 1)), np.full((19, 1), 0.3), 0.95)
    assert found.p_value.item() == 1
    assert found.half_width.item() >= 0.1 + 0.2


def test_nothing_is_claimed_without_scores_or_without_a_value():
    scores = np.array([[1.0, np.nan], [2.0, np.nan]])
    found = calibrate(np.array([[np.nan, 5.0]]), np.ones((1, 2)), scores, 0.5)
    assert found.half_width[0, 0] == pytest.approx(2)
    assert np.isnan([found.p_value[0, 0], *np.array(found)[:, 0, 1]]).all()
    missing, bare = estimates(np.array([np.nan, 5.0]), type(found)(*np.array(found)[:, 0]))
    assert set(dict(missing).values()) == {None}
    assert bare.model_dump(exclude_none=True) == {"estimate": 5.0}


@pytest.mark.parametrize("level", [float(level) for level in LEVELS])
def test_normal_margins(level):
    deviation = np.random.default_rng(0).uniform(0.1, 9, 100)
    edge = norm.ppf((1 + level) / 2) * deviation
    value = np.vstack([edge / 2, np.nextafter(edge, 0), edge, np.nextafter(edge, np.inf)])
    found = normal_margins(value, deviation, level)
    assert found.half_width == pytest.approx(edge)
    assert found.p_value == pytest.approx(2 * norm.sf(value / deviation))
    assert_agree(value, found)
