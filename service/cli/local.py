"""The processes behind `elsewise.local()`, since the client may import none of the service."""

import json
import sys

from service.cli.signals import Stopped, StopSignals
from service.embedded.throwaway import throwaway_stack
from service.schemas.problems import NotFound
from service.settings import SetupError


def serve() -> None:
    """Print the URL, and keep the service until the client sends a line or dies."""
    try:
        with StopSignals(), throwaway_stack() as url:
            print(url, flush=True)
            sys.stdin.readline()
    except SetupError as error:
        sys.exit(str(error))
    except Stopped as stopped:
        sys.exit(stopped.code)


def draw() -> None:
    """Draw the report, or a chart, of a result whose service has stopped."""
    from service.cli.drawing import drawn

    try:
        sys.stdout.buffer.write(drawn(**json.load(sys.stdin.buffer)))
    except NotFound as error:
        sys.exit(str(error))


if __name__ == "__main__":
    {"serve": serve, "draw": draw}[sys.argv[1]]()
