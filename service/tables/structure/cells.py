"""What a single cell holds, as far as its text tells."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from service.tables.labels import TOTALS
from service.tables.marks import WITHHELD
from service.tables.numbers import MISSING

TOTAL = rf"(?i)^(?:{'|'.join(sorted(TOTALS))}|sub-?total)(?: ?[:(-].*| for .*| results)?$|. total$"
REMARK = re.compile(
    r"(?i)(?:data )?(?:(?:sources?|(?:foot)?notes?|quelle) ?:"
    r"|(?:last updated?|extracted(?: on)?) ?(?::|$))|#(?!\w)|//"
)
YEAR = re.compile("(?:19|20)[0-9]{2}")
_NUMBER = re.compile(r"(?:[A-Z]{1,3}[^\w\s]+ ?|[A-Z]{3} |\W*)[0-9](?![^(\[]*(?:[^\W\d]{4}|=))")
_PERIOD = re.compile(
    r"(?:\w{1,9}[-/., ]+(?:\w{1,9}[-/., ]+)?|[A-Za-z]{1,2})?"
    r"(?:19|20)[0-9]{2}(?![0-9]|[.,][0-9]).{0,45}"
    r"|[0-9]{1,2}([-/.])[0-9]{1,2}\1[0-9]{2}|[A-Z][a-z]{2}-[0-9]{2}"
    r"|(?:19|20)[0-9]{2}\.?[01][0-9](?:\.?[0-3][0-9])?"
)


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    """Also a date in digits, and a number with a currency or a flag."""
    WORD = auto()


@lru_cache(maxsize=1024)
def kind_of(cell: str) -> Kind:
    if cell.lower() in MISSING or re.match(WITHHELD, cell):
        return Kind.GAP
    return Kind.NUMBER if _NUMBER.match(cell) else Kind.WORD


def is_period(cell: str) -> bool:
    return bool(_PERIOD.fullmatch(cell))


def holds_numbers(cells: Sequence[str]) -> bool:
    """Of a sample of a column. Up to two cells in three may be headings or flags."""
    kinds = list(map(kind_of, cells))
    return 2 * kinds.count(Kind.NUMBER) >= kinds.count(Kind.WORD)


def is_prose(cells: Sequence[str]) -> bool:
    """Whether a row is a remark, or has no number after its first cell."""
    is_remark = bool(cells and REMARK.match(cells[0]))
    return is_remark or all(kind_of(cell.strip()) is not Kind.NUMBER for cell in cells[1:])
