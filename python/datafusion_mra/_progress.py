"""A bar in a notebook, while a long query runs."""

import html
import sys
import time
from typing import Any

SILENCE_SECONDS = 1.0
PERIOD_SECONDS = 0.25


class ProgressBar:
    """A search cannot know how much it will prune, so the bar only shows motion, beside the counts so far."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._next = self._start + SILENCE_SECONDS
        self._display: Any = None

    def update(self, searched: str | None) -> None:
        now, ipython = time.monotonic(), sys.modules.get("IPython")
        if now < self._next or ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
            return
        self._next = now + PERIOD_SECONDS
        text = f"{now - self._start:.0f} s" + (f": {searched}" if searched else "")
        bar = {"text/html": f"<progress></progress> {html.escape(text)}", "text/plain": text}
        if self._display is None:
            self._display = ipython.display.display(bar, raw=True, display_id=True)
        else:
            self._display.update(bar, raw=True)

    def clear(self) -> None:
        if self._display is not None:
            self._display.update({"text/html": "", "text/plain": ""}, raw=True)
