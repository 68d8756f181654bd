"""Reads the table of warnings beside this file. Run the module to write its page in docs/."""

import tomllib
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

Severity = Literal["note", "caution", "serious"]
PAGE = Path(__file__).parents[2] / "docs/warnings.md"
OPENING = """\
<!-- Made from service/schemas/warnings.toml by `python -m service.schemas.warnings`. -->
# Warnings

Each of a result's `warnings` has a `code` for programs, a `severity`, and a `message` that names
the units or periods and often the remedy. After a `note`, the answer stands. After a `caution`, it
may be affected. A `serious` warning makes the [verdict](reference/results.md#the-verdict)
`doubtful`: do not rely on the answer until it is settled.

The tables give the usual severity. A job may give another, by how far its own answer is affected.
"""


class Entry(NamedTuple):
    heading: str
    severity: Severity
    meaning: str
    remedy: str


@cache
def table() -> dict[str, Entry]:
    sections = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {
        code: Entry(heading, *row)
        for heading, rows in sections.items()
        for code, row in rows.items()
    }


def usual_severity(code: str) -> Severity:
    """A stored result, or a newer service, may hold a code that the table lacks."""
    return table()[code].severity if code in table() else "caution"


def severity_among(concerned: float, units: float) -> Severity:
    """A doubt about a few units among many is only a note, as the pooled effect stands."""
    return "caution" if 2 * concerned >= units else "note"


def page() -> str:
    lines = [OPENING]
    for heading, entries in groupby(table().items(), key=lambda pair: pair[1].heading):
        lines += [f"## {heading}\n", "| Code | Severity | Meaning and remedy |", "|-|-|-|"]
        for code, entry in entries:
            lines.append(f"| `{code}` | {entry.severity} | {entry.meaning} {entry.remedy} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
