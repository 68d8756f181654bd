"""Names of units, actions and columns: matching them, and speaking of them in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice

SHOWN = 10
WHOLE_NUMBER = r"^(-?(?:0|[1-9][0-9]*))\.0+$"
_SEARCHED_FOR_NEAREST = 5000


def canonical_label(label: str | float) -> str:
    """One spelling for 20, 20.0 and "20". A leading zero stays: 01001 is a code."""
    return re.sub(WHOLE_NUMBER, r"\1", unicodedata.normalize("NFC", str(label)).strip())


def folded(name: str) -> str:
    """A name without its case, and with runs of spaces and underscores as one space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def quoted(text: object) -> str:
    text = str(text).replace("\x00", "")
    return f"'{text[:80]}...'" if len(text) > 80 else f"'{text}'"


def listing(items: Iterable[str], total: int, separator: str = ", ") -> str:
    """Up to ten items, and the total if there are more."""
    shown = separator.join(islice(items, SHOWN))
    return f"{shown} and {total - SHOWN:,} more ({total:,} in all)" if total > SHOWN else shown


def suggestion(name: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    candidates = {folded(item)[:100]: item for item in known[:_SEARCHED_FOR_NEAREST]}
    nearest = difflib.get_close_matches(folded(name)[:100], candidates, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {quoted(candidates[nearest[0]])}?"
    return f"Choose from {listing(map(quoted, known), len(known))}."
