"""Lays a report out as one self-contained page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from service.reports.charts.canvas import NARROW, WIDE, Chart
from service.reports.charts.rendering import inline_svg
from service.reports.parts import Section, Table, Tile
from service.reports.policy import POLICY
from service.reports.presenter import DOUBTFUL
from service.schemas.base import Notice

_TEMPLATES = Environment(
    loader=PackageLoader("service.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Page(NamedTuple):
    title: str
    byline: str
    claim: str
    caveat: str
    advice: str
    tiles: Sequence[Tile]
    key_table: Table | None
    key_chart: Chart | None
    doubts: Sequence[Notice]
    """The serious warnings, which `warnings` leaves out."""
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
    return template.render(page=page, policy=POLICY, doubtful=DOUBTFUL, drawn=_drawn)


def _drawn(charts: Sequence[Chart]) -> Iterator[_Drawn]:
    """Two compact charts in a row stand side by side."""
    waiting = [chart for chart in charts if chart.in_report]
    while waiting:
        paired = len(waiting) > 1 and waiting[0].compact and waiting[1].compact
        for _ in range(2 if paired else 1):
            chart = waiting.pop(0)
            wide = None if paired else inline_svg(chart, WIDE)
            yield _Drawn(chart, inline_svg(chart, NARROW), wide)
