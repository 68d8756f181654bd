"""Puts the outcome on the scale that the request asks for."""

import re
from dataclasses import replace

import numpy as np

from service.panels.records import LARGEST, Records
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.wording import counted, quoted

# `log` and `l` start many plain words, so they count only before a quantity that is often logged.
_QUANTITY = (
    "(?:r?gdp|gnp|gni|pop|wage|inc|earn|sal[ea]|rev|price|emp|unemp|cons|exp|imp|inv|prod|output"
    "|cost|spend|rate|hours|hom|crime|mort|death|cases|co2|rent|vol|value|pc|y$)"
)
_LOG_NAME = re.compile(
    r"\b(?:log(?:10|2|e|1p)?|ln|logged|logarithm)\b(?! (?:ins?|ons?|outs?|entries|lines|files)\b)"
    rf"|^l |^ln(?!g\b|[su][0-9])[a-z]|^(?:log|l){_QUANTITY}|^log(?:fem|male)"
)
# No real quantity has a natural logarithm beyond this.
_LARGEST_LOG = 50


def divided(records: Records, spec: PanelSpec) -> Records:
    """Apply `per`. With no denominator there is a gap, if the request says how to mend gaps."""
    if records.per is None:
        return records
    usable = records.per > 0
    is_none = (records.outcome == 0) & (spec.missing == "zero")
    bad = ~usable & ~np.isnan(records.outcome) & ~is_none
    if spec.missing in ("interpolate", "drop_units"):
        bad &= records.per < 0
    with np.errstate(over="ignore"):
        ratios = np.divide(records.outcome, records.per, np.where(is_none, 0, np.nan), where=usable)
    if (rows := np.flatnonzero(bad | (np.abs(ratios) > LARGEST))).size:
        raise InvalidInput(
            f"The outcome cannot be divided by {quoted(spec.per)}, which is empty, zero or "
            f"negative, in {counted(len(rows), 'cell')}: {records.describe_rows(rows)}. Correct "
            "them, or exclude the units. With panel.missing `interpolate` or `drop_units`, an "
            "empty cell or a zero makes a gap.",
            "/panel/per",
        )
    name = f"{records.outcome_name or 'outcome'} per {records.column_names.matches(spec.per)[0]}"
    per = np.where(np.isnan(ratios), np.nan, records.per)
    return replace(records, outcome=ratios, outcome_name=name, per=per)


def transformed(records: Records, spec: PanelSpec) -> Records:
    if spec.transform == "log":
        return _logged(records)
    if spec.transform is None and _looks_logged(records.outcome_name or "", records.outcome):
        message = (
            f"The name {quoted(records.outcome_name)} suggests a logarithm, and a percentage of a "
            "logarithm is not the change in the quantity itself. If the column is a natural "
            "logarithm, set panel.transform to `logged` to get that change."
        )
        return records.warned([Notice(code="looks_logged", message=message)])
    return records


def in_levels(outcome: Floats, spec: PanelSpec) -> Floats:
    """The quantity itself, where the outcome is its logarithm."""
    return np.exp(np.minimum(outcome, _LARGEST_LOG)) if spec.transform else outcome


def _logged(records: Records) -> Records:
    rows = np.flatnonzero(records.outcome <= 0)
    if rows.size:
        raise InvalidInput(
            f"The outcome is zero or negative, and so has no logarithm, in "
            f"{counted(len(rows), 'cell')}: {records.describe_rows(rows)}. Leave out "
            "panel.transform, exclude these units, or avoid the cells with panel.start and "
            "panel.end.",
            "/panel/transform",
        )
    name = f"log({records.outcome_name or 'outcome'})"
    return replace(records, outcome=np.log(records.outcome), outcome_name=name)


def _looks_logged(name: str, values: Floats) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).casefold().strip()
    return bool(_LOG_NAME.search(words)) and not (np.abs(values) > _LARGEST_LOG).any()
