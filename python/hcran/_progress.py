"""Shows how far a long call is. The extension module makes a `Line` once there is something to show."""

import sys
from collections.abc import Callable

QUIET_S = 1.0
REDRAW_S = 0.25


class Line:
    """One line on standard error that rewrites itself, or the caller's own function."""

    def __init__(self, display: bool | Callable[[str, int, int], object] | None) -> None:
        self._display = True if display is None else display
        self._next_s = QUIET_S
        self._width = 0

    def show(self, task: str, done: int, most: int, seconds: float) -> None:
        if callable(self._display):
            self._display(task, done, most)
        elif self._display and seconds >= self._next_s:
            # A log file keeps every line, so there they thin out.
            is_live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
            self._next_s = seconds + (REDRAW_S if is_live else min(seconds, 60))
            self._write(f"hcran: {done:,} of at most {most:,} {task} after {seconds:.0f} s")

    def close(self, is_done: bool) -> None:
        if self._width:
            self._write("hcran: done" if is_done else "hcran: stopped", end="\n")

    def _write(self, text: str, end: str = "") -> None:
        self._width = max(self._width, len(text))
        if sys.stderr is not None:
            print("\r" + text.ljust(self._width), end=end, file=sys.stderr, flush=True)
