"""The charts of a result."""

from typing import Literal

from service.schemas.base import ResponseModel

ChartFormat = Literal["svg", "png"]


class ChartLinks(ResponseModel):
    svg: str
    png: str


class ChartEntry(ResponseModel):
    name: str
    title: str
    caption: str
    """How to read it."""
    links: ChartLinks


class ChartList(ResponseModel):
    items: list[ChartEntry]
    """In the report's order."""
