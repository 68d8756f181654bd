"""The files that a run writes."""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from service.cli.failures import Exit, Failure


class Output(NamedTuple):
    title: str
    link: str
    """The name of the job's link that gives the content."""
    path: Path
    flag: str | None
    """The flag that named the path; None for a default."""


def chosen_outputs(
    name: str, report: Path | None, no_report: bool, csv: Path | None
) -> list[Output]:
    if report and no_report:
        raise Failure(Exit.USAGE, "Give --report or --no-report, not both.")
    outputs = [Output("CSV", "result_csv", csv, "--csv")] if csv else []
    if not no_report:
        path = report or Path(f"elsewise-{name}.html")
        outputs.append(Output("Report", "report", path, "--report" if report else None))
    return outputs


def check_outputs(outputs: list[Output], inputs: list[Path]) -> None:
    """Refuse now what would fail, or destroy an input, after the wait."""
    taken = list(inputs)
    for _, _, path, flag in outputs:
        if any(_is_same_file(path, other) for other in taken):
            raise Failure(
                Exit.USAGE,
                f"{flag or '--report'}: This command already reads or writes {path}. "
                "Name another file.",
            )
        if flag and not _is_writable(path):
            raise Failure(
                Exit.USAGE,
                f"{flag}: Cannot write {path}. Name a file in a folder that you can write to.",
            )
        taken.append(path)


def _is_same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other) if one.exists() else one.resolve() == other.resolve()
    except OSError:
        return False


def _is_writable(path: Path) -> bool:
    try:
        if path.exists():
            return not path.is_dir() and os.access(path, os.W_OK)
        return path.parent.is_dir() and os.access(path.parent, os.W_OK)
    except OSError:
        return False


def save(output: Output, content: bytes) -> tuple[Path, str | None]:
    """Where the content went and, if that is the temporary folder instead, why."""
    from elsewise._files import overwrite

    try:
        return overwrite(output.path, content), None
    except OSError as error:
        fault = f"Cannot write {output.path}: {error.strerror}."
    try:
        suffix = ".html" if output.link == "report" else ".csv"
        with tempfile.NamedTemporaryFile(prefix="elsewise-", suffix=suffix, delete=False) as spare:
            spare.write(content)
    except OSError:
        raise Failure(Exit.LOCAL, fault) from None
    return Path(spare.name), fault
