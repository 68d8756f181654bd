"""Writing to a terminal, where users' text must neither style nor command anything."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

# Control characters, line separators, lone surrogates, and marks that reverse what follows them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_UNWRAPPED = 10_000


class ShowProgress(Protocol):
    def __call__(self, stage: str, done: int = 0, total: int = 0) -> None: ...


def literal(text: str, style: str = "") -> Text:
    r"""The text as it is, but with an escape character shown as \x1b, and so on."""
    return Text(_UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text), style)


def open_console(*, stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")  # The locale may lack a unit's letters.
    # In a pipe or a log, a sentence stays on one line, where it can be searched for.
    width = None if stream.isatty() else _UNWRAPPED
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def tell(line: str) -> None:
    """A remark on standard error. A terminal that has closed must not stop the cleaning up."""
    with suppress(OSError):
        print(literal(line).plain, file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[ShowProgress]:
    """Drawn only if standard error is a terminal, and erased at the end."""
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=open_console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
        disable=not sys.stderr.isatty(),
    )

    def show(stage: str, done: int = 0, total: int = 0) -> None:
        description = literal(stage).plain
        if [task.description for task in bar.tasks] != [description]:
            for task_id in bar.task_ids:
                bar.remove_task(task_id)
            bar.add_task(description, total=None)
        bar.update(bar.task_ids[0], completed=done, total=total or None)

    with bar:
        yield show
