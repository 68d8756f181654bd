"""Refuses a wide table's heading that is meant as a period, and cannot be read as one."""

import re
from difflib import SequenceMatcher

import numpy as np
import polars as pl

from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.periods import TimeScale
from service.wording import name_some, quoted

_SUMMARY = re.compile(r"(?i)tot|sum|av[eg]|mean|year|annual|ytd|fy|chang|rank|%")


def refuse_misspelt(names: list[str], times: Floats, scale: TimeScale, spec: PanelSpec) -> None:
    """It stands where a period is missing, or continues the periods and resembles the last."""
    read = np.flatnonzero(~np.isnan(times))
    if len(read) == len(names):
        return
    steps, is_parted = np.abs(np.diff(scale.steps(times[read]))), np.diff(read) > 1
    holes = np.flatnonzero(is_parted & (steps > 1.5 * np.median(steps)) & (is_parted.mean() < 0.5))
    # Each suspect, and a time that lies about where it would.
    suspects = {read[at + 1] - 1: times[read[at : at + 2]].mean() for at in holes}
    for place, last, inner in ((read[0] - 1, *read[:2]), (read[-1] + 1, *read[:-3:-1])):
        if 0 <= place < len(names) and _resembles(names[place], names[last]):
            start, end = scale.spans(pl.Series([names[place]]))
            if not ((start <= times) & (times < end)).any():
                suspects[place] = 2 * times[last] - times[inner]
    starts, ends = scale.spans(pl.Series([str(spec.start), str(spec.end)]))
    found = [names[at] for at, time in suspects.items() if not (time < starts[0] or time > ends[1])]
    if found:
        raise InvalidInput(
            f"{name_some(found)} stands among the periods, but is not written like "
            f"{quoted(names[read[0]])}. Correct the heading, or remove the column.",
            "/panel/layout",
        )


def _resembles(name: str, period: str) -> bool:
    if _SUMMARY.search(name) and not _SUMMARY.search(period):
        return False
    likeness = SequenceMatcher(None, name, period).ratio()
    if len({re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", text)) for text in (name, period)}) == 1:
        return likeness > 0.5
    return likeness > 0.7 and re.findall(r"\d+", period) != re.findall(r"\d+", name)
