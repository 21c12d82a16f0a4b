"""Stopping on Ctrl-C or SIGTERM, but never half way through a change of state."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that the same code cleans up after both."""


@contextmanager
def held() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait until the block ends."""
    waiting: list[int] = []
    with _handled(lambda number, frame: waiting.append(number), signal.SIGINT, signal.SIGTERM):
        yield
    if waiting:
        signal.raise_signal(waiting[-1])


def raising_on_signals() -> AbstractContextManager[None]:
    """Even in a background job, which a shell starts with Ctrl-C ignored."""

    def stop(number: int, frame: Any) -> NoReturn:
        raise Terminated if number == signal.SIGTERM else KeyboardInterrupt

    return _handled(stop, signal.SIGINT, signal.SIGTERM)


@contextmanager
def _handled(handler: Any, *signals: signal.Signals) -> Iterator[None]:
    # Only the main thread may set handlers, and only it receives signals.
    main = threading.current_thread() is threading.main_thread()
    previous = {each: signal.signal(each, handler) for each in signals if main}
    try:
        yield
    finally:
        for each, old in previous.items():
            signal.signal(each, signal.SIG_DFL if old is None else old)
