"""The processes behind `elsewise.local()`, since the client may import none of the service."""

import json
import sys

from service.cli.signals import Stopped, StopSignals
from service.embedded.throwaway import throwaway_stack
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


def report() -> None:
    """Draw the report of a result whose service has stopped."""
    from service.cli.drawing import report_of

    sys.stdout.buffer.write(report_of(**json.load(sys.stdin.buffer)))


if __name__ == "__main__":
    {"serve": serve, "report": report}[sys.argv[1]]()
