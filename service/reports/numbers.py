"""Numbers as a reader wants them: few digits, yet never so few that they mislead."""

import math
from collections.abc import Callable
from functools import partial

from service.schemas.results.common import Estimate

ABSENT = "n/a"
DIGITS = 3
# Outside this range, plain digits are harder to read than an exponent.
PLAIN_FROM, PLAIN_BELOW = 1e-6, 1e15


def number(value: float | None, *, signed: bool = False, digits: int = DIGITS) -> str:
    """`digits` significant digits, and all those before the point: 0.0123, 17.3, 12,345."""
    if value is None:
        return ABSENT
    if value == 0:
        return "0"
    sign = "+" if signed else ""
    scientific = f"{value:{sign}.{digits - 1}e}"
    if not PLAIN_FROM <= abs(value) < PLAIN_BELOW:
        return scientific
    exponent = int(scientific.partition("e")[2])
    return f"{value:{sign},.{max(digits - 1 - exponent, 0)}f}"


def about(value: float) -> str:
    """Three significant digits, and no decimals that are zero: 2,650."""
    rounded = float(f"{value:.{DIGITS}g}")
    return f"{rounded:,.0f}" if rounded.is_integer() and rounded < PLAIN_BELOW else number(rounded)


def digits_for(estimate: Estimate) -> int:
    """Enough significant digits to tell the estimate from the ends of its interval."""
    if estimate.lower is None or estimate.upper is None or estimate.lower >= estimate.upper:
        return DIGITS
    size = max(abs(estimate.lower), abs(estimate.upper))
    orders = math.log10(size) - math.log10(estimate.upper - estimate.lower)
    return min(max(math.ceil(orders) + 1, DIGITS), 6)


def point(estimate: Estimate, *, signed: bool = True) -> str:
    """The estimate alone: -17.3."""
    return number(estimate.estimate, signed=signed, digits=digits_for(estimate))


def interval(estimate: Estimate, *, signed: bool = True) -> str:
    """-30.1 to -4.40."""
    return _ends(estimate, partial(number, signed=signed, digits=digits_for(estimate)))


def _ends(estimate: Estimate, write: Callable[[float], str]) -> str:
    """The interval of a one-sided test has only one."""
    lower, upper = estimate.lower, estimate.upper
    if lower is None:
        return ABSENT if upper is None else f"at most {write(upper)}"
    return f"at least {write(lower)}" if upper is None else f"{write(lower)} to {write(upper)}"


def percent(fraction: float | None, *, signed: bool = False) -> str:
    """0.2214 is 22.1%, and 0.0899 is 9.0%."""
    if fraction is None:
        return ABSENT
    return number(100 * fraction, signed=signed, digits=2 if abs(fraction) < 0.1 else DIGITS) + "%"


def percent_interval(estimate: Estimate) -> str:
    return _ends(estimate, partial(percent, signed=True))


def ranged(estimate: Estimate | None, *, share: bool = False) -> str:
    """-17.3 (-30.1 to -4.40), or the same in percent."""
    if estimate is None:
        return ABSENT
    centre = percent(estimate.estimate, signed=True) if share else point(estimate)
    ends = percent_interval(estimate) if share else interval(estimate)
    return f"{centre} ({ends})" if has_interval(estimate) else centre


def level(fraction: float | None) -> str:
    """95%, or 94.7% for 18/19. Rounded down, so that it claims no more than was reached."""
    return ABSENT if fraction is None else f"{math.floor(1000 * fraction + 1e-6) / 10:g}%"


def p_value(value: float | None) -> str:
    """0.026, or <0.001."""
    if value is None:
        return ABSENT
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def has_interval(estimate: Estimate) -> bool:
    return estimate.lower is not None or estimate.upper is not None


def excludes_zero(estimate: Estimate) -> bool | None:
    """None without an interval."""
    if not has_interval(estimate):
        return None
    return (estimate.lower or 0) > 0 or (estimate.upper or 0) < 0
