"""Numbers, flags and gaps as people spell them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from service.schemas.base import Floats, Mask
from service.schemas.uploads import DecimalMark

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "missing", "\\n"}
    | {".", "..", "...", "-", "--", "\u2013", "\u2014", "?", ":"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
TRUE = frozenset({"1", "true", "t", "yes", "y", "on", "treated", "wahr", "ja", "vrai", "oui"})
FALSE = frozenset(
    {"0", "false", "f", "no", "n", "off", "untreated", "control", "falsch", "nein", "faux", "non"}
)
_CURRENCY = r"\p{Sc}"


def is_missing(texts: pl.Series) -> Mask:
    return texts.str.to_lowercase().is_in(MISSING).to_numpy()


def parse_flags(labels: Iterable[str]) -> Floats:
    """1 for true and 0 for false; NaN for a gap; infinity for anything else."""

    def flag(label: str) -> float:
        if label in MISSING:
            return np.nan
        label = re.sub(r"^([01])[.,]0+$", r"\1", label)
        return 1.0 if label in TRUE else 0.0 if label in FALSE else np.inf

    return np.array([flag(label.lower()) for label in labels], dtype=np.float64)


def plain_numbers(texts: pl.Series) -> Floats | None:
    """The numbers, if every text is a gap or written as a program would write it."""
    values = texts.cast(pl.Float64, strict=False)
    if values.null_count() > texts.null_count():
        unread = texts.filter(values.is_null()).drop_nulls()
        if unread[0].lower() not in MISSING or not is_missing(unread).all():
            return None
    return values.to_numpy()


def parse_numbers(texts: pl.Series, decimal: DecimalMark) -> Floats:
    """Each text as a number; NaN for a gap; infinity for anything else."""
    if decimal == "." and (plain := plain_numbers(texts)) is not None:
        return plain
    point, grouping = (r"\.", ",") if decimal == "." else (",", r"\.")
    # Threes, or the Indian 12,34,567. Anything looser would take 12,5 for 125.
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{grouping} '\u2019][0-9]{{3}})+"
    grouped += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    shape = rf"^[+-]?(?:[0-9]*|{grouped})(?:{point}[0-9]*)?(?:[eE][+-]?[0-9]+)? ?%?$"

    text = pl.col("text").str.normalize("NFKC").str.replace_all("\u2212", "-")
    currencies = texts.str.extract(f"({_CURRENCY})").drop_nulls().unique()
    if len(currencies) == 1:
        text = text.str.replace(f" ?{_CURRENCY} ?", "")
    text = text.str.replace(r"^\((.+)\)$", "-$1")
    digits = pl.col("text").str.replace_all(rf"[{grouping} '\u2019%]", "").str.replace(point, ".")
    value = digits.cast(pl.Float64, strict=False)
    value = pl.when(pl.col("text").str.ends_with("%")).then(value / 100).otherwise(value)
    read = pl.when(pl.col("text").str.contains(shape)).then(value).fill_null(np.inf)
    values = texts.to_frame("text").select(text).select(read).to_series().to_numpy()
    return np.where(is_missing(texts), np.nan, values)


@dataclass(frozen=True)
class DecimalEvidence:
    """What a column's own cells say about its decimal mark."""

    mark: DecimalMark | None = None
    """The mark under which more cells are numbers."""
    ambiguous: str | None = None
    """A cell such as 1,234 that the marks read differently, where no other cell settles it."""
    looks_grouped: bool = False
    """Whether such cells stand beside whole numbers, as 1,234 does beside 987."""
    conflicting: bool = False
    """Whether a few cells such as 12,5 would make thousands of many such as 1.234."""


def decimal_evidence(texts: pl.Series) -> DecimalEvidence:
    marked = texts.filter(texts.str.contains(r"^[^\pL]*[0-9][.,][0-9][^\pL]*([eE][+-]?[0-9]+)?$"))
    if marked.is_empty():
        return DecimalEvidence()
    with_point, with_comma = parse_numbers(marked, "."), parse_numbers(marked, ",")
    lead = np.count_nonzero(np.isfinite(with_point)) - np.count_nonzero(np.isfinite(with_comma))
    differing = np.flatnonzero(np.isfinite(with_point) & np.isfinite(with_comma))
    if lead:
        grouped = marked.gather(differing).str.contains("," if lead > 0 else ".", literal=True)
        if grouped.sum() > abs(lead) and not marked.str.contains("[.,].*[.,]").any():
            return DecimalEvidence(conflicting=True)
        return DecimalEvidence(mark="." if lead > 0 else ",")
    if not differing.size:
        return DecimalEvidence()
    has_whole = bool(texts.str.contains("^-?[1-9][0-9]{0,2}$").any())
    return DecimalEvidence(ambiguous=marked[int(differing[0])], looks_grouped=has_whole)


def may_be_dot_thousands(texts: pl.Series) -> bool:
    """Whether cells such as 1.120 stand beside such as 854, as decimals hardly would."""
    # Most columns of decimals show it at once.
    if any(re.search(r"\.([0-9]{1,2}|[0-9]{4,})$", text) for text in texts.head(5).to_list()):
        return False
    dotted = texts.filter(texts.str.contains(r"[0-9]\.[0-9]"))
    if dotted.is_empty() or not dotted.str.contains(r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$").all():
        return False
    smallest = np.abs(dotted.cast(pl.Float64).to_numpy()).min()
    # Spanish leaves numbers of four digits ungrouped.
    digits = 4 if smallest >= 10 else 3
    wholes = texts.filter(texts.str.contains("^[1-9][0-9]*$")).cast(pl.Float64).to_numpy()
    if not wholes.size or wholes.max() >= 10**digits:
        return False
    # Whatever writes 854 for 854.000 would write 1.12 for 1.120.
    return bool(dotted.str.ends_with("0").any() or np.median(wholes) > 10 * smallest)
