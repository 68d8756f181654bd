"""What to call a study's periods and units, and whether its outcome is a thing to add up."""

import re
from collections.abc import Sequence

import numpy as np

from service.reports.timeline import positions
from service.schemas.base import Period

# The least and most days from one period to the next.
CALENDAR = {
    "hour": (0.041, 0.042),
    "day": (1, 1),
    "week": (7, 7),
    "month": (28, 31),
    "quarter": (89, 92),
    "year": (365, 366),
}
UNITS = (
    "brand|city|country|county|customer|district|geo|hospital|location|market|municipality|"
    "patient|product|province|region|school|shop|site|state|store|town|user"
)
LEVELS = "average|avg|index|mean|pct|per|percent|price|rate|ratio|score|share"
AMOUNTS = "cost|gmv|income|profit|revenue|sales|spend|turnover|volume"


def named_in(column: object, nouns: str) -> str | None:
    """The first word of a name such as `store_id` or `StoreId` that is one of these nouns."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", str(column))
    return next((word.lower() for word in words if re.fullmatch(nouns, word.lower())), None)


def period_noun(periods: Sequence[Period], column: object = None) -> str:
    """Such as `day`. It is `period` unless the spacing or the column's name says more."""
    if len(periods) < 2:
        return "period"
    step = np.median(np.diff(positions(periods)))
    if isinstance(periods[0], str):
        fitting = (noun for noun, (least, most) in CALENDAR.items() if least <= step <= most)
        return next(fitting, "period")
    if step != 1:
        return "period"
    return named_in(column, "|".join(CALENDAR)) or ("year" if is_year(periods[0]) else "period")


def is_year(period: float) -> bool:
    return 1500 <= period < 2500


def plural(noun: str) -> str:
    return re.sub("(?<=[^aeiou])y$", "ie", noun) + "s"
