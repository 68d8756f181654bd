"""How `run` and `demo` end when they cannot give a result."""

from enum import IntEnum


class Exit(IntEnum):
    """Scripts branch on these: docs/reference/command-line.md lists them."""

    LOCAL = 1
    USAGE = 2
    REFUSED = 3
    JOB_FAILED = 4
    UNAVAILABLE = 5
    DENIED = 6


class Failure(Exception):
    """Sentences for the user, one to a line. They may hold any text from the data."""

    def __init__(self, code: Exit, *lines: str) -> None:
        super().__init__(*lines)
        self.code = code
        self.lines = lines
