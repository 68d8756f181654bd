import pytest

from service.reports import numbers
from service.schemas.results.common import Estimate


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (-17.2523, "-17.3"),
        (0.012345, "0.0123"),
        (1234567.8, "1,234,568"),
        (9.996, "10.0"),
        (-0.0, "0"),
        (3.21e-9, "3.21e-09"),
        (1e300, "1.00e+300"),
        (None, "n/a"),
    ],
)
def test_number(value, written):
    assert numbers.number(value) == written


def test_a_narrow_interval_gets_the_digits_that_tell_its_ends_apart():
    narrow = Estimate(estimate=10.025, lower=10.012, upper=10.038)
    assert numbers.interval(narrow) == "+10.01 to +10.04"


def test_an_end_near_zero_keeps_its_side():
    assert numbers.interval(Estimate(estimate=-17, lower=-34.5, upper=0.006)) == "-34.5 to +0.00600"


def test_a_level_is_never_rounded_up():
    levels = [numbers.level(each) for each in (0.95, 18 / 19, 2 / 3, 0.57, 0.999)]
    assert levels == ["95%", "94.7%", "66.6%", "57%", "99.9%"]
