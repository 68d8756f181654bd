"""A result's charts by their names."""

from typing import Any

from service.reports.charts.canvas import Chart
from service.reports.charts.rendering import chart_file
from service.reports.presenter import Presenter
from service.schemas.problems import NotFound
from service.schemas.reports import ChartFormat


def charts_of(presenter: Presenter[Any], options: object) -> dict[str, Chart]:
    """In the report's order. Nothing is drawn yet."""
    return {chart.name: chart for each in presenter.sections(options) for chart in each.charts}


def chart_named(presenter: Presenter[Any], options: object, name: str, form: ChartFormat) -> bytes:
    charts = charts_of(presenter, options)
    if name not in charts:
        raise NotFound(f"This result has no chart {name[:100]!r}. It has {', '.join(charts)}.")
    return chart_file(charts[name], form)
