"""A result as a few sentences and tables."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pydantic import ValidationError
from rich import box
from rich.console import RenderableType
from rich.table import Table

from service.cli.failures import Exit, Failure
from service.cli.flag_names import in_flags
from service.cli.request import Document
from service.cli.terminal import literal, open_console
from service.reports.presenter import DOUBTFUL, Presenter
from service.reports.registry import presenter_of
from service.schemas.results.union import RESULT
from service.schemas.study import Study


def print_summary(
    document: Document, request: Document, credit: str | None, files: Sequence[str]
) -> None:
    try:
        result = RESULT.validate_python(document)
        study = Study.model_validate({name: request[name] for name in Study.model_fields})
    except (ValidationError, KeyError):
        raise Failure(
            Exit.UNAVAILABLE,
            f"This release cannot read a result of Elsewise {document.get('version')}. "
            "Upgrade, or use --json.",
            *files,
        ) from None
    console, presenter = open_console(), presenter_of(result, study)
    for block in _blocks(presenter):
        console.print(block)
        console.print()
    console.print(literal(f"Method: {result.method}; inference: {presenter.inference()}."))
    if credit:
        console.print(literal(f"Data: {credit}"))
    for line in files:
        console.print(literal(line), soft_wrap=True)  # Unbroken, so that the path can be copied.


def _blocks(presenter: Presenter[Any]) -> Iterator[RenderableType]:
    doubts = presenter.doubts()
    if doubts:
        yield literal(DOUBTFUL, "bold red")
        yield from (literal(in_flags(doubt.message)) for doubt in doubts)
    yield literal(" ".join(filter(None, presenter.finding())), "" if doubts else "bold")
    if advice := presenter.advice():
        yield literal(advice)
    for part in presenter.summary():
        yield literal(part) if isinstance(part, str) else _table(part.header, part.rows)
    for warning in presenter.lesser_warnings():
        label = literal("Note: ") if warning.severity == "note" else literal("Warning: ", "yellow")
        yield label + literal(in_flags(warning.message))
    if verdict := presenter.result.judge():
        yield literal(f"Verdict: {verdict}.")


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(headings):
        # Folded, never cut: a number that lost its last digits would mislead.
        table.add_column(
            literal(heading), justify="right" if place else "left", overflow="fold", max_width=40
        )
    for row in rows:
        table.add_row(*map(literal, row))
    return table
