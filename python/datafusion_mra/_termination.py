"""SIGTERM during a query. Dying of it at once would leave spill files and half-written copies behind."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

# How long the query's threads have to drop their files, in seconds.
GRACE = 0.3


class _Terminated(BaseException):
    """Stops the query, as `KeyboardInterrupt` does."""


def _stop(number: int, frame: FrameType | None) -> None:
    raise _Terminated


@contextlib.contextmanager
def ending_cleanly(clean_up: Callable[[], None]) -> Iterator[None]:
    """If SIGTERM would end the process meanwhile, it still does, after `clean_up`. A program's own handler stays."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        time.sleep(GRACE)
        clean_up()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
