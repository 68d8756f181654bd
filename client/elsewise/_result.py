"""A job's result."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from elsewise._calls import REPORT_MARK
from elsewise._charts import Chart
from elsewise._errors import ElsewiseError
from elsewise._files import TABLE_FILE, overwrite
from elsewise._frames import frame_like, frame_of
from elsewise._rows import ROWS
from elsewise._types import (
    Design,
    Estimate,
    Group,
    Job,
    Json,
    Notice,
    estimate_from,
    group_from,
    view,
)

PREDICTIONS_SHOWN = 10
HEADLINES = {
    "sequential": "Average effect, valid at every look",
    "att": "Average effect",
    "relative_effect": "Relative effect",
    "total_effect": "Total effect",
    "return_on_spend": "Return on spend",
}
MAIN_CHARTS = {"effects": "overview", "plan": "power"}


@dataclass(frozen=True, repr=False)
class Result:
    job: Job
    raw: Json
    """The whole result, as the service sent it."""
    _fetch: Callable[["Result", str], bytes] = field(compare=False)
    """Gives the document at this path below the job's."""
    _library: str | None = None

    @property
    def kind(self) -> str:
        """`effects`, `sequences` (blips) or `plan`."""
        return str(self.raw["kind"])

    @property
    def summary(self) -> Estimate | None:
        """The headline of any kind of result."""
        return self.job.summary

    @property
    def verdict(self) -> str | None:
        """`increase`, `decrease`, `inconclusive`, or `doubtful` if a warning is serious."""
        return self.raw.get("verdict")

    @property
    def att(self) -> Estimate:
        """The average effect on the treated units, over their treated periods."""
        return view(Estimate, self._part("att"))

    @property
    def relative_effect(self) -> Estimate:
        return view(Estimate, self._part("relative_effect"))

    @property
    def cumulative_effect(self) -> Estimate:
        return view(Estimate, self._part("cumulative_effect"))

    @property
    def sequential(self) -> Estimate | None:
        """With `horizon`: the average effect, with an interval that holds at every look."""
        return estimate_from(self.raw.get("sequential"))

    @property
    def total_effect(self) -> Estimate | None:
        """The summed effect in the outcome's natural units, with the cool-down."""
        return estimate_from(self.raw.get("total_effect"))

    @property
    def total_lift(self) -> Estimate | None:
        """`total_effect` as a fraction of what would have happened otherwise."""
        return estimate_from(self.raw.get("total_lift"))

    @property
    def return_on_spend(self) -> Estimate | None:
        return estimate_from(self.raw.get("return_on_spend"))

    @property
    def groups(self) -> list[Group]:
        """With `group`. Their differences are in `raw`."""
        return [group_from(each) for each in self.raw.get("groups") or ()]

    @property
    def weights(self) -> dict[str, float] | None:
        """Each donor's weight, largest first: the mean over the treated units that have any."""
        given = [unit["weights"] for unit in self.raw.get("units", ()) if unit.get("weights")]
        mean: dict[str, float] = {}
        for weights in given:
            for donor, weight in weights.items():
                mean[donor] = mean.get(donor, 0.0) + weight / len(given)
        return dict(sorted(mean.items(), key=lambda pair: -abs(pair[1]))) or None

    @property
    def designs(self) -> list[Design]:
        """A plan's designs, the most sensitive first."""
        return [view(Design, each) for each in self._part("designs")]

    @property
    def warnings(self) -> list[Notice]:
        return [view(Notice, each) for each in self.raw.get("warnings", [])]

    def to_frame(self, library: str | None = None, *, like: Any = None) -> Any:
        """A row for each treated unit and period, each sequence and unit, or each design.

        `library` is `pandas` or `polars`; by default that of the frame that was sent. With `like`,
        the columns of units and times take that frame's names and types, so that the two merge.
        """
        if self.kind not in ROWS:
            raise ElsewiseError(
                f"This client has no table for {self.kind!r}. Upgrade, or read raw."
            )
        rows = list(ROWS[self.kind](self.raw))
        if like is not None:
            return frame_like(rows, like, self.job.request["panel"])
        return frame_of(rows, library or self._library)

    def plot(self, chart: str | None = None) -> Chart:
        """The main chart, or the one of this name. A notebook shows it, and `.save` writes it."""
        name = chart or MAIN_CHARTS.get(self.kind, self.kind)
        found = Chart(name, lambda form: self._fetch(self, f"charts/{quote(name, safe='')}.{form}"))
        _ = found.svg  # A name that the result lacks raises here, and not when it is shown.
        return found

    def save_report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, one HTML file that needs no other."""
        file = Path(path)
        if TABLE_FILE.search(file.name) and file.is_file() and REPORT_MARK not in file.read_bytes():
            raise ValueError(f"The report would replace the data in {path}. Name another file.")
        return overwrite(file, self._fetch(self, "report"))

    def __repr__(self) -> str:
        lines = [f"{name}: {text}" for name, text in self._lines()]
        return "\n  ".join([f"Result of {self.raw.get('method')}, job {self.job.id}", *lines])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = [("Method", str(self.raw.get("method"))), *self._lines()]
        cells = (cell("th", escape(name)) + cell("td", escape(text)) for name, text in rows)
        return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>"

    def _lines(self) -> Iterator[tuple[str, str]]:
        for warning in self.warnings:
            if warning.severity == "serious":
                yield "Do not rely on this answer yet", warning.message
        if self.verdict:
            yield "Verdict", self.verdict
        for name, label in HEADLINES.items():
            if self.raw.get("units") and (estimate := self.raw.get(name)):
                yield label, _in_words(estimate, "+.1%" if name == "relative_effect" else "+.4g")
        for group in self.groups:
            yield f"Average effect in {group.name}", _in_words(group.att.raw, "+.4g")
        for unit in (self.raw.get("predictions") or [])[:PREDICTIONS_SHOWN]:
            for arm in unit["arms"]:
                yield f"{unit['unit']}, if {arm['arm']}", _in_words(arm["effect"], "+.4g")
        for sequence in self.raw.get("sequences", []):
            yield f"Effect of {sequence['name']}", _in_words(sequence["effect"], "+.4g")
        for design in self.raw.get("designs", []):
            lift = _in_words({"estimate": design["detectable_lift"]}, ".1%")
            name = f"{', '.join(design['units'])} for {design['duration']} periods"
            yield name, f"detectable lift {lift}"
        for warning in self.warnings:
            if warning.severity != "serious":
                yield "Note" if warning.severity == "note" else "Warning", warning.message

    def _part(self, name: str) -> Any:
        if name not in self.raw:
            raise AttributeError(f"A result of the kind {self.kind!r} has no {name}.")
        return self.raw[name]


def _in_words(estimate: Json, form: str) -> str:
    if estimate["estimate"] is None:
        return "unknown"
    words = f"{estimate['estimate']:{form}}"
    if None in (estimate.get("lower"), estimate.get("upper"), estimate.get("level")):
        return words
    ends = f"{estimate['lower']:{form}} to {estimate['upper']:{form}}"
    return f"{words} ({100 * estimate['level']:.3g}% interval {ends})"
