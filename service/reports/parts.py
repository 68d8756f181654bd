"""The parts that a presenter gives, for a page, a terminal or a spreadsheet to lay out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from service.reports import numbers
from service.schemas.results.common import Estimate

if TYPE_CHECKING:
    from service.reports.charts.canvas import Chart

Row = Sequence[str | float | int | bool | None]

MAX_TABLE_ROWS, MAX_SUMMARY_ROWS = 30, 10
ESTIMATE_COLUMNS = ("Effect", "Interval", "p")
SUMMARY_COLUMNS = ("Effect", "Interval", "Level", "p-value")


class Tile(NamedTuple):
    """A headline figure."""

    label: str
    value: str
    detail: str


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    """The first cell names the row. A short row's last cell is prose, and spans the rest."""
    note: str = ""


class Section(NamedTuple):
    heading: str
    charts: Sequence["Chart"] = ()
    tables: Sequence[Table] = ()
    answer: Sequence[str] = ()
    """The paragraphs that it opens with."""


def capped(table: Table) -> Table:
    if len(table.rows) <= MAX_TABLE_ROWS:
        return table
    note = f"{table.note} These are the first {MAX_TABLE_ROWS} of {len(table.rows):,}."
    return table._replace(rows=table.rows[:MAX_TABLE_ROWS], note=note)


def estimate_tile(label: str, estimate: Estimate, *, signed: bool = True) -> Tile:
    detail = interval_detail(estimate, numbers.interval(estimate, signed=signed))
    return Tile(label, numbers.point(estimate, signed=signed), detail)


def interval_detail(estimate: Estimate, ends: str) -> str:
    if not numbers.has_interval(estimate):
        return "No interval"
    return f"{numbers.level(estimate.level)} interval {ends}"


def estimate_cells(estimate: Estimate) -> list[str]:
    """For ESTIMATE_COLUMNS."""
    ends = numbers.interval(estimate)
    if numbers.has_interval(estimate):
        ends += f" ({numbers.level(estimate.level)})"
    return [numbers.point(estimate), ends, numbers.p_value(estimate.p_value)]


def summary_cells(estimate: Estimate) -> list[str]:
    """For SUMMARY_COLUMNS."""
    level, p_value = numbers.level(estimate.level), numbers.p_value(estimate.p_value)
    return [numbers.point(estimate), numbers.interval(estimate), level, p_value]
