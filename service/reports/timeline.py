"""Puts a result's periods back on a number line."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from service.schemas.base import Floats, Period

SECONDS_A_DAY = 86_400


def position(period: Period) -> float:
    """A number is its own position. A calendar period's is its start, in days since 1970."""
    return _days(period) if isinstance(period, str) else period


def positions(periods: Sequence[Period]) -> Floats:
    return np.array([position(period) for period in periods], dtype=float)


@lru_cache(maxsize=2**14)
def _days(period: str) -> float:
    year, is_quarter, quarter = period.partition("-Q")
    if is_quarter:
        period = f"{year}-{3 * int(quarter) - 2:02}"
    if len(period) == len("2021-04"):
        period += "-01"
    return datetime.fromisoformat(period).replace(tzinfo=UTC).timestamp() / SECONDS_A_DAY
