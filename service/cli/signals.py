"""Turns Ctrl-C and its kin into one exception, so that a command cleans up after itself."""

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


class Stopped(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.code = 128 + number


class StopSignals:
    """The first signal raises Stopped. Later ones, which would cut cleaning short, do not."""

    def __init__(self) -> None:
        self._received: list[int] = []
        self._tolerated = 0.0
        self._raised = False

    def __enter__(self) -> Self:
        self._earlier = {
            number: signal.signal(number, self._receive)
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
            if signal.getsignal(number) != signal.SIG_IGN  # As under nohup.
        }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    @contextmanager
    def put_off(self, up_to: float = math.inf) -> Iterator[None]:
        """Stop only after the block, unless more than `up_to` signals come."""
        self._tolerated = up_to
        try:
            yield
        finally:
            self._tolerated = 0
            self._stop_if_due()

    def _receive(self, number: int, _frame: object) -> None:
        self._received.append(number)
        self._stop_if_due()

    def _stop_if_due(self) -> None:
        if not self._raised and len(self._received) > self._tolerated:
            self._raised = True
            raise Stopped(self._received[0])
