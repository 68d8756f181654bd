"""The parts of a report, and their layout as one self-contained page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from service.reports import numbers
from service.reports.charts.canvas import NARROW, WIDE, Chart
from service.reports.charts.rendering import inline_svg
from service.reports.policy import POLICY
from service.schemas.base import Notice
from service.schemas.results.common import Estimate

MAX_TABLE_ROWS = 30

_TEMPLATES = Environment(
    loader=PackageLoader("service.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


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
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()


class Page(NamedTuple):
    title: str
    byline: str
    claim: str
    caveat: str
    tiles: Sequence[Tile]
    warnings: Sequence[Notice]
    sections: Sequence[Section]
    facts: dict[str, str]


class _Drawn(NamedTuple):
    chart: Chart
    narrow: Markup
    wide: Markup | None
    """None for a chart that shares its row. The others are drawn twice, so phones can read them."""


def render_page(page: Page) -> str:
    template = _TEMPLATES.get_template("report.html")
    return template.render(page=page, policy=POLICY, drawn=_drawn)


def estimate_tile(label: str, estimate: Estimate) -> Tile:
    return Tile(
        label, numbers.point(estimate), interval_detail(estimate, numbers.interval(estimate))
    )


def interval_detail(estimate: Estimate, ends: str) -> str:
    if estimate.lower is None:
        return "No interval"
    return f"{numbers.level(estimate.level)} interval {ends}"


def estimate_cells(estimate: Estimate) -> list[str]:
    """For the columns Effect, Interval and p."""
    ends = numbers.interval(estimate)
    if estimate.lower is not None:
        ends += f" ({numbers.level(estimate.level)})"
    return [numbers.point(estimate), ends, numbers.p_value(estimate.p_value)]


def _drawn(charts: Sequence[Chart]) -> Iterator[_Drawn]:
    """Two compact charts in a row stand side by side."""
    waiting = list(charts)
    while waiting:
        paired = len(waiting) > 1 and waiting[0].compact and waiting[1].compact
        for _ in range(2 if paired else 1):
            chart = waiting.pop(0)
            wide = None if paired else inline_svg(chart, WIDE)
            yield _Drawn(chart, inline_svg(chart, NARROW), wide)
