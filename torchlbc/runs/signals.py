"""Stopping on Ctrl-C or SIGTERM, but never half way through a change of state."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that the same code cleans up after both."""


class Interrupts:
    """While entered, the signals raise, and inside `held()` they wait until it ends."""

    def __init__(self, *signals: signal.Signals) -> None:
        # Only the main thread may set handlers, and only it receives signals.
        self.signals = signals if threading.current_thread() is threading.main_thread() else ()
        self.holding = False
        self.waiting: int | None = None

    def __enter__(self) -> "Interrupts":
        self.previous = {each: signal.signal(each, self._receive) for each in self.signals}
        return self

    def __exit__(self, *error: object) -> None:
        for each, handler in self.previous.items():
            signal.signal(each, signal.SIG_DFL if handler is None else handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        self.holding = True
        try:
            yield
        finally:
            self.holding = False
        if self.waiting is not None:
            self._receive(self.waiting, None)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self.waiting = number if self.holding else None
        if not self.holding:
            raise Terminated if number == signal.SIGTERM else KeyboardInterrupt
