"""Typed views of the service's documents. Fields that they do not know stay in `raw`."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

Json = dict[str, Any]
View = TypeVar("View", bound="Document")


@dataclass(frozen=True, kw_only=True)
class Document:
    raw: Json = field(repr=False, compare=False)
    """The document as the service sent it."""


def view(kind: type[View], raw: Json, **parsed: Any) -> View:
    given: Json = {each.name: raw.get(each.name) for each in fields(kind)}
    return kind(**given | {"raw": raw} | parsed)


@dataclass(frozen=True)
class Estimate(Document):
    """A number and its uncertainty. What the inference cannot give is None."""

    estimate: float | None
    lower: float | None
    upper: float | None
    level: float | None
    p_value: float | None


@dataclass(frozen=True)
class Notice(Document):
    code: str
    message: str
    severity: str | None = None
    """`note`, `caution` or `serious`. None in results of earlier releases."""


@dataclass(frozen=True)
class Design(Document):
    """A plan's best markets for one size and duration."""

    units: list[str]
    duration: int
    share: float
    detectable_lift: float | None
    investment: float | None


@dataclass(frozen=True)
class Group(Document):
    """An arm of an experiment, or a subgroup."""

    name: str
    units: list[str]
    att: Estimate
    total_effect: Estimate
    total_lift: Estimate
    return_on_spend: Estimate | None


@dataclass(frozen=True)
class Dataset(Document):
    name: str
    version: int
    rows: int
    columns: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Job(Document):
    id: str
    status: str
    summary: Estimate | None
    progress: Json
    request: Json = field(repr=False)
    error: Json | None
    finished_at: str | None
    verdict: str | None = None
    total_effect: Estimate | None = None
    total_lift: Estimate | None = None


@dataclass(frozen=True)
class Schedule(Document):
    name: str
    cron: str | None
    paused: bool
    next_run_at: str | None
    job: Json = field(repr=False)


def estimate_from(raw: Json | None) -> Estimate | None:
    return view(Estimate, raw) if raw else None


def group_from(raw: Json) -> Group:
    names = ("att", "total_effect", "total_lift", "return_on_spend")
    return view(Group, raw, **{name: estimate_from(raw.get(name)) for name in names})


def job_from(raw: Json) -> Job:
    names = ("summary", "total_effect", "total_lift")
    return view(Job, raw, **{name: estimate_from(raw.get(name)) for name in names})
