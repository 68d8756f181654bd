"""A job's result."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

from elsewise._errors import ElsewiseError
from elsewise._frames import frame_of
from elsewise._types import Design, Estimate, Job, Json, Notice, estimate_from, view

SERIES = ("time", "observed", "counterfactual", "lower", "upper", "effect", "p_value")
PREDICTIONS_SHOWN = 10
HEADLINES = {
    "sequential": "Average effect, valid at every look",
    "att": "Average effect",
    "relative_effect": "Relative effect",
    "cumulative_effect": "Cumulative effect",
}


@dataclass(frozen=True, repr=False)
class Result:
    job: Job
    raw: Json
    """The whole result, as the service sent it."""
    _report: Callable[["Result"], bytes] = field(compare=False)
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
    def designs(self) -> list[Design]:
        """A plan's designs, the most sensitive first."""
        return [view(Design, each) for each in self._part("designs")]

    @property
    def warnings(self) -> list[Notice]:
        return [view(Notice, each) for each in self.raw.get("warnings", [])]

    def to_frame(self, library: str | None = None) -> Any:
        """A row for each treated unit and period, each sequence and unit, or each design.

        `library` is `pandas` or `polars`; by default that of the frame that was sent.
        """
        rows = {"effects": _effects, "sequences": _sequences, "plan": _designs}.get(self.kind)
        if rows is None:
            raise ElsewiseError(
                f"This client has no table for {self.kind!r}. Upgrade, or read raw."
            )
        return frame_of(list(rows(self.raw)), library or self._library)

    def save_report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, one HTML file that needs no other."""
        Path(path).write_bytes(self._report(self))
        return Path(path)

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


def _treated(raw: Json) -> Iterator[Json]:
    for unit in raw["units"]:
        start = unit["first_treated"]
        for values in zip(*(unit[name] for name in SERIES), strict=True):
            row = {"unit": unit["unit"], **dict(zip(SERIES, values, strict=True))}
            yield row | {"treated": row["time"] >= start}  # ISO text sorts as time does.


def _effects(raw: Json) -> Iterator[Json]:
    """SyncTwin adds a row for each untreated unit, treatment and period, as in result.csv."""
    others = list(_untreated(raw))
    arm_of = {unit: arm["arm"] for arm in raw.get("arms") or () for unit in arm["units"]}
    treated = [
        row | {"arm": arm_of[row["unit"]], "role": "treated"} if others else row
        for row in _treated(raw)
    ]
    empty = dict.fromkeys(name for row in treated[:1] + others[:1] for name in row)
    return (empty | row for row in treated + others)


def _untreated(raw: Json) -> Iterator[Json]:
    for arm in raw.get("arms") or ():
        for unit in arm["controls"] or ():
            under = {
                "arm": arm["arm"],
                "outcome": unit["counterfactual"],
                "effect": unit["mean_effect"],
            }
            yield from _under(unit | {"untreated": unit["observed"]}, unit | under, "control")
    for unit in raw.get("predictions") or ():
        for under in unit["arms"]:
            yield from _under(unit, under, "predicted")


def _under(unit: Json, arm: Json, role: str) -> Iterator[Json]:
    series = unit["time"], unit["untreated"], arm["outcome"], arm["lower"], arm["upper"]
    for time, untreated, outcome, lower, upper in zip(*series, strict=True):
        yield {
            "unit": unit["unit"],
            "time": time,
            "observed": untreated if role == "control" else None,
            "counterfactual": outcome,
            "lower": lower,
            "upper": upper,
            "effect": None if None in (outcome, untreated) else outcome - untreated,
            "treated": False,
            "arm": arm["arm"],
            "role": role,
            "untreated": untreated,
            "mean_effect": arm["effect"]["estimate"],
            "mean_effect_lower": arm["effect"]["lower"],
            "mean_effect_upper": arm["effect"]["upper"],
        }


def _sequences(raw: Json) -> Iterator[Json]:
    for sequence in raw["sequences"]:
        units = {
            name: sequence["units"][name]
            for name in ("unit", "estimate", "lower", "upper", "effect")
        }
        for values in zip(*units.values(), strict=True):
            row = dict(zip(units, values, strict=True))
            yield {"sequence": sequence["name"], "at": sequence["at"], **row}


def _designs(raw: Json) -> Iterator[Json]:
    for design in raw["designs"]:
        yield {
            name: design[name]
            for name in ("units", "duration", "share", "detectable_lift", "investment")
        }
