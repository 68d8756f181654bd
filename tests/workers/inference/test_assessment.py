"""Inference on its own: every unit here is predicted by the mean of the other donors."""

import numpy as np
import pytest

from tests.studies import RANK, bounds, codes, run_of
from workers.inference.assessment import add_up, assess
from workers.inference.paths import CohortPaths, Paths


def group_of(treated, donors, start, weights=None):
    others = (np.nansum(donors, axis=0) - np.nan_to_num(donors)) / (len(donors) - 1)

    def paths(observed, counterfactual):
        gap = (observed - counterfactual)[:, :start]
        variance = np.nanmean(gap**2, axis=1, keepdims=True) + np.zeros(observed.shape)
        return Paths(observed, counterfactual + np.zeros(observed.shape), variance)

    path = np.nanmean(donors, axis=0) if weights is None else weights @ donors
    return CohortPaths(start, paths(treated, path), paths(donors, others), len(donors), weights)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(20, 1, shape)


def plain_scales(group):
    """The treated unit's and then the placebos', with one regression for each."""
    observed, path, variance = np.hstack([group.treated, group.placebos])
    history, own = observed[:, : group.pre_periods], np.sqrt(variance[:, 0])
    sizes, levels = np.sqrt(np.mean(np.diff(history) ** 2, axis=1)), history.mean(axis=1)
    line = np.polyval(np.polyfit(np.log(sizes), np.log(own), 1), np.log(sizes))
    scales = np.hypot(own, np.exp(line))
    origin = min(levels.min(), levels.max(), key=lambda end: abs(end - np.median(levels)))
    x = np.column_stack([np.ones(len(own)), np.log(scales), np.log(abs(levels - origin) + sizes)])
    scores = np.sqrt(np.mean((observed - path)[:, group.pre_periods :] ** 2, axis=1)) / scales
    target = np.log(scores + 0.3 * np.median(scores[1:]))
    for unit in range(len(own)):
        rows = np.setdiff1d(np.arange(1, len(own)), unit)
        fit = np.linalg.solve(x[rows].T @ x[rows] + np.diag([0, 3, 3]), x[rows].T @ target[rows])
        scales[unit] *= np.exp(x[unit] @ fit)
    return scales


def test_small_and_large_units_are_both_covered():
    held, sizes = [], np.geomspace(1, 300, 60)[:, None]
    for seed in range(60):
        errors = sizes * noise(60, 12, seed=seed) - 20 * sizes
        paths = Paths(20 * sizes + errors, 20 * sizes + 0 * errors, np.ones((60, 12)))
        paths.variance[:] = np.mean(errors[:, :8] ** 2, axis=1, keepdims=True)
        ends = np.r_[1:7:2, 54:60:2]
        group = CohortPaths(8, paths.take(ends), paths.take(np.delete(np.arange(60), ends)), 54)
        held.append([att.p_value > 0.2 for att in assess([group], run_of()).bands[0].atts])
    assert np.reshape(held, (-1, 2, 3)).mean(axis=(0, 2)) == pytest.approx([0.8, 0.8], abs=0.08)


def test_shifting_or_mirroring_the_outcome_leaves_the_width():
    table = noise(30, 8) * np.geomspace(1, 3, 30)[:, None]
    atts = [assess([group_of(y[:1], y[1:], 6)], run_of()).att for y in (table, 7 - table)]
    assert atts[0].upper - atts[0].lower == pytest.approx(atts[1].upper - atts[1].lower)


def test_a_unit_is_compared_with_placebos_over_its_own_periods():
    donors, treated = noise(39, 10), noise(1, 10, seed=1)
    treated[0, 7] = np.nan
    group = group_of(treated, donors, 6)
    found = assess([group], run_of(**RANK))

    scale, *scales = plain_scales(group)
    gaps = (donors - group.placebos.counterfactual)[:, [6, 8, 9]].mean(axis=1)
    scores = np.sort(np.abs(gaps) / scales)
    effect = (treated[0] - donors.mean(axis=0))[[6, 8, 9]].mean()
    half_width = scale * scores[37]
    assert bounds(found.att) == pytest.approx([effect, effect - half_width, effect + half_width])
    assert found.att.p_value == (1 + (scores >= abs(effect) / scale).sum()) / 40
    summed = add_up([group], found, run_of(**RANK)).cumulative_effect
    assert bounds(summed) == pytest.approx(3 * np.array(bounds(found.att)))
    assert found.event_time == []


def test_pooled_effects_are_means_over_observed_cells():
    donors, early, late = noise(39, 10), noise(2, 10, seed=1) + 1, noise(1, 10, seed=2) + 3
    early[0, 5] = np.nan
    cohorts = [group_of(early, donors, 4), group_of(late, donors, 8)]
    found = assess(cohorts, run_of())

    early, late = early - donors.mean(axis=0), late - donors.mean(axis=0)
    cells = np.concatenate([early[:, 4:].ravel(), late[0, 8:]])
    assert found.att.estimate == pytest.approx(np.nanmean(cells))
    assert add_up(cohorts, found, run_of()).cumulative_effect.estimate == pytest.approx(
        np.nansum(cells)
    )
    rows = {row.event_time: row for row in found.event_time}
    assert list(rows) == list(range(-8, 6))
    assert [rows[time].units for time in (-8, -4, 0, 1, 2)] == [1, 3, 3, 2, 2]
    assert rows[0].estimate == pytest.approx(np.mean([*early[:, 4], late[0, 8]]))
    assert rows[1].estimate == pytest.approx(np.mean([early[1, 5], late[0, 9]]))
    # Only the late unit is seen eight periods before its start, and its own band is exact.
    assert rows[-8].p_value == found.bands[1].cells.p_value[0, 0]


@pytest.mark.parametrize(("treated", "donors"), [(5, 39), (40, 20), (6, 6)])
def test_pooled_intervals_cover_although_the_units_share_their_donors(treated, donors):
    held = []
    for seed in range(400):
        table = noise(treated + donors, 6, seed=seed)
        att = assess([group_of(table[:treated], table[treated:], 5)], run_of(seed=seed)).att
        held.append(att.lower <= 0 <= att.upper)
    assert 0.92 <= np.mean(held) <= 0.98


def test_units_that_lean_on_the_same_few_donors_get_a_wider_interval():
    donors, treated = noise(60, 8), noise(30, 8, seed=1)

    def width(weights):
        att = assess([group_of(treated, donors, 6, weights)], run_of()).att
        return att.upper - att.lower

    pairs = np.kron(np.eye(30), [0.5, 0.5])
    assert width(pairs[[0] * 30]) > 2 * width(pairs)


def test_pooling_claims_no_more_than_a_permutation_test_could():
    found = assess([group_of(noise(2, 6, seed=1) + 50, noise(3, 6), 4)], run_of())
    assert found.att.level == 0.9
    assert found.att.p_value == pytest.approx(0.1)
    assert "too_few_placebos" in codes(found)


def test_a_period_with_fewer_placebos_states_its_own_level():
    donors = noise(19, 8)
    donors[:10, 7] = np.nan
    found = assess([group_of(noise(1, 8, seed=1), donors, 6)], run_of(**RANK))
    assert found.bands[0].cells.level[0, 6:].tolist() == [0.95, 0.9]
    assert found.att.level == 0.95
    assert "too_few_placebos" in codes(found)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_relative_effect_divides_each_bound_by_its_own_counterfactual(sign):
    treated = noise(1, 8, seed=1) + 5 * (np.arange(8) >= 6)
    found = assess([group_of(sign * treated, sign * noise(39, 8), 6)], run_of())
    effects = np.array(bounds(found.att))
    expected = effects / np.abs(sign * treated[0, 6:].mean() - effects)
    assert bounds(found.relative_effect) == pytest.approx(expected)


def test_the_relative_effect_has_no_bounds_if_the_counterfactual_may_be_zero():
    found = assess([group_of(noise(1, 8, seed=1) - 20, noise(39, 8) - 20, 6)], run_of())
    assert list(found.relative_effect.model_dump(exclude_none=True)) == ["estimate"]


def test_perfect_pre_period_fits_do_not_blow_up_the_interval():
    donors, treated = noise(39, 8), noise(1, 8, seed=1)
    donors[:, :6] = 20
    att = assess([group_of(treated, donors, 6)], run_of()).att
    assert 1 < att.upper - att.lower < 12


def test_model_intervals_are_normal_and_warn():
    group = group_of(noise(2, 8, seed=1), noise(5, 8), 6)
    found = assess([group], run_of("model"))
    deviation = np.sqrt(group.treated.variance)
    assert found.bands[0].cells.half_width == pytest.approx(1.959964 * deviation)
    assert found.att.upper - found.att.estimate == pytest.approx(1.959964 * deviation.mean())
    assert codes(found) == {"model_interval"}
