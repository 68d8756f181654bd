"""What both a plan and its analysis ask of the request and of the markets."""

from collections.abc import Sequence

import numpy as np

from service.methods.cohort import SMALLEST_OUTCOME, refuse_cohort_settings
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints, Mask, Notice
from service.schemas.problems import InvalidInput
from service.schemas.study import InferenceSpec, Study
from service.tables.labels import canonical_label
from service.wording import name_some

# The fewest periods that a regression is fitted on.
LEAST_FIT = 8
# Each fit inverts a matrix with a row for each market.
# The search holds ten matrices of the markets by the markets: 820 MB at this many.
MAX_MARKETS = 3200
# Below these, false positives were measured well above their promised rate.
RELIABLE_DONORS, RELIABLE_DURATIONS = 30, 6
# A market is constant once it repeats a value for the test's duration, kept within these bounds.
SHORTEST_STANDSTILL, LONGEST_STANDSTILL = 5, 14


def blank_periods(periods: int, duration: int) -> int:
    """How many of the last periods the search does not see."""
    return max(2 * duration, periods // 3)


def earliest_start(blank: int, duration: int) -> int:
    """The fewest periods that must come before a test, or before a rehearsal of it."""
    return blank + max(LEAST_FIT, duration)


def check_request(study: Study, sides: int) -> None:
    if study.panel.transform:
        raise InvalidInput(
            "A plan adds markets up and states lifts as shares of that sum, which logarithms do "
            "not allow. Leave out panel.transform, and give the outcome in its own units.",
            "/panel/transform",
        )
    if study.panel.anticipation:
        raise InvalidInput(
            "A plan's test starts right after the periods that it is fitted on. Leave out "
            "panel.anticipation, and count those periods in the experiment's duration.",
            "/panel/anticipation",
        )
    refuse_cohort_settings("plan", study, honoured=("horizon", "band", "spend"))
    if sides == 1 and study.inference.level <= 0.5:
        raise InvalidInput("A one-sided test needs a level above 0.5.", "/inference/level")


def unused_inputs(study: Study, others: dict[str, bool]) -> list[Notice]:
    defaults = InferenceSpec()
    unused = {
        "panel.covariates": bool(study.panel.covariates),
        "panel.index_time": study.panel.index_time is not None,
        "inference.draws": study.inference.draws != defaults.draws,
        "inference.max_placebos": study.inference.max_placebos != defaults.max_placebos,
        "checks": bool(study.checks),
        **others,
    }
    return [
        Notice(code="unused_input", message=f"plan does not use {name}.")
        for name, given in unused.items()
        if given
    ]


def check_outcome(outcome: Floats) -> None:
    if len(outcome) > MAX_MARKETS:
        raise InvalidInput(
            f"A plan takes at most {MAX_MARKETS:,} markets, and the panel has {len(outcome):,}. "
            "Merge small markets, or leave some out with panel.where or panel.exclude.",
            "/panel/unit",
        )
    if 0 < np.abs(outcome).max() < SMALLEST_OUTCOME:
        raise InvalidInput(
            "The outcome is too small to compute with. Multiply the column by a constant.",
            "/panel/outcome",
        )


def longest_standstill(outcome: Floats) -> Ints:
    """For each market, the most periods in a row that have one value."""
    steps = np.arange(1, outcome.shape[1])
    last_move = np.maximum.accumulate(np.where(np.diff(outcome) != 0, steps, 0), axis=1)
    longest: Ints = (steps - last_move).max(axis=1, initial=0) + 1
    return longest


def constant_markets(panel: Panel, duration: int, kept: Mask) -> tuple[Mask, list[Notice]]:
    """The markets to leave out because they stood still. Those in `kept` are only warned of.

    A market that opens late or closes looks easy to predict, and then breaks the regression.
    """
    longest, periods = longest_standstill(panel.outcome), len(panel.periods)
    usual = min(max(duration, SHORTEST_STANDSTILL), LONGEST_STANDSTILL, periods // 3)
    # Where most markets repeat values, as small counts do, only a longer standstill sets one apart.
    for limit in usual, periods // 3, periods:
        still = longest >= limit
        if (~still).sum() >= min(len(still) / 2, RELIABLE_DONORS):
            break
    left_out = still & ~kept
    notices = [
        Notice(code="constant_market", message=text.format(name_some(panel.names(chosen))))
        for chosen, text in (
            (
                left_out,
                f"These markets keep one value for {limit} or more periods in a row, and are "
                "left out, as treated markets and as donors: {}.",
            ),
            (
                (longest >= usual) & ~left_out,
                f"These markets keep one value for {usual} or more periods in a row, and are "
                "used all the same: {}. Their past errors may understate those to come.",
            ),
        )
        if chosen.any()
    ]
    return left_out, notices


def adjacency(units: Sequence[str], pairs: Sequence[Sequence[str | float]]) -> Mask:
    """(markets, markets). A pair with a market that is not among `units` is passed over."""
    row_of = {unit: row for row, unit in enumerate(units)}
    adjacent = np.zeros((len(units), len(units)), dtype=bool)
    for pair in pairs:
        one, other = (row_of.get(canonical_label(label)) for label in pair)
        if one is not None and other is not None and one != other:
            adjacent[one, other] = adjacent[other, one] = True
    return adjacent


def few_donors(donors: int) -> list[Notice]:
    if donors >= RELIABLE_DONORS:
        return []
    message = (
        f"The test has only {donors} donors. With fewer than {RELIABLE_DONORS}, its placebo "
        "groups overlap so much that false positives can be several times as common as the level "
        "says. Add markets, or split large ones."
    )
    return [Notice(code="few_donors", message=message)]
