"""What agencies and ad platforms write beside a number, or in its place."""

from collections.abc import Callable

import polars as pl

# Eurostat's letters, alone or combined. Not k, m, bn or cr, which may scale the number.
FLAG_LETTERS = "(?:[bcdefinprsuz]|[bdefipsu]{2,4})"
FLAG_CELL = rf"{FLAG_LETTERS}|[PREB]|\({FLAG_LETTERS}\)|\*+"
_STATUS = (
    "(?i:provisional|preliminary|prelim|revised|estimated?|est|proj(?:ected)?|unreliable|forecast)"
)
FOOTNOTE = (
    r"[*†‡§¹²³⁰⁴-⁹ᵃ-ᶻʳ]+"
    rf"|\((?:(?i:{FLAG_LETTERS}(?:, ?{FLAG_LETTERS})*|a)|[0-9]{{1,2}}|{_STATUS}(?:\.| and \pL+)?)\)"
    rf"|\[(?:(?i:{FLAG_LETTERS}|a)|(?:note )?[0-9]{{1,2}}|{_STATUS})\]"
)
"""A mark that may follow a number or a period."""
_FLAG = rf"([0-9%])((?: ?(?:{FOOTNOTE}))+|(?: {FLAG_LETTERS})+| ?[prePRE]| [0-9]/)$"
_CURRENCY_CODES = (
    "AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|JPY|"
    "KES|KRW|MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RSD|RUB|SAR|SEK|SGD|THB|TRY|TWD|"
    r"UAH|USD|VND|ZAR|zł|Kč|Ft|lei|RM|TL|(?:kr|Rs|Rp|Fr)\.?"
)
_CURRENCY = rf"(?:[A-Z]{{1,3}} ?)?\p{{Sc}}(?: ?(?:{_CURRENCY_CODES}|US|CA))?|{_CURRENCY_CODES}"
WITHHELD = (
    rf"(?i)^(?:: ?(?:{FLAG_LETTERS}|@?[cm])|…|-{{3,}}|\*+|n/d|n\.d\.|-\([0-9]\)"
    r"|-?[(\[](?:[a-z]|n/?a|nm)[)\]]"
    "|suppressed|unreliable|confidential|withheld|no data|not (?:applicable|available|reported))$"
)


def _withheld_as_gaps(texts: pl.Series) -> pl.Series:
    """`: c`, `(D)`, `[x]`, `Suppressed`. A lone `x` may be a slip, and is refused."""
    return texts.str.replace(WITHHELD, "")


def _without_flags(texts: pl.Series) -> pl.Series:
    """`125 b`, `3.4(P)`, `17*`, `8 1/`."""
    return texts.str.replace(_FLAG, "$1")


def _without_currency(texts: pl.Series) -> pl.Series:
    """`CA$1,580.18`, `12 USD`. Amounts in two currencies cannot be compared, so both then stay."""
    if texts.str.extract(f"({_CURRENCY})").drop_nulls().n_unique() != 1:
        return texts
    leading = rf"^([-+(\u2212]?)(?:{_CURRENCY}) ?([-\u2212.0-9])"
    trailing = rf"([0-9]) ?(?:{_CURRENCY})(\)?)$"
    return texts.str.replace(leading, "$1$2").str.replace(trailing, "$1$2")


def _with_exponents(texts: pl.Series) -> pl.Series:
    """`755K`, `$1.2B`. Without a currency, a `B` may be a flag and an `m` metres."""
    texts = texts.str.replace("^([$£¥][0-9]{1,3}),([0-9]{3}[KM])$", "$1$2")
    for sure, of_money, power in (("[Kk]", "[Kk]", 3), ("M", "MM|[Mm]n?", 6), ("bn", "B|bn", 9)):
        pattern = rf"(\p{{Sc}} ?-?[0-9.,]+) ?(?:{of_money})$|^([-0-9.,]*[0-9]){sure}$"
        texts = texts.str.replace(pattern, f"${{1}}${{2}}e{power}")
    return texts


MARKS: dict[str, Callable[[pl.Series], pl.Series]] = {
    "Read a mark for a withheld value as a gap": _withheld_as_gaps,
    "Ignored flags beside numbers": _without_flags,
    "Read K, M and B as thousands, millions and billions": _with_exponents,
    "Read a value below 1 as 0.5": lambda texts: texts.str.replace("^< ?1( ?%)?$", "5e-1$1"),
    "Ignored the currency beside numbers": _without_currency,
}
"""Each rule, under the words of its note."""


def has_marks(texts: pl.Series) -> bool:
    """False for most columns of numbers, and quick to tell."""
    return bool(texts.str.contains("[^-0-9.,]|---").any())


def without_marks(texts: pl.Series) -> pl.Series:
    if has_marks(texts):
        for rule in MARKS.values():
            texts = rule(texts)
    return texts
