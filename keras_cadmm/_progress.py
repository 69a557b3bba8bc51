"""A progress bar on standard error, with the time left."""

import sys
import time

_WIDTH = 24


class ProgressBar:
    """Redraws one line on a terminal. In a log it writes a line every ten seconds.

    With `beside_rows`, results are printed meanwhile. On a terminal those show the progress, and
    the bar would run into them, so it is not drawn.
    """

    def __init__(self, total: int, unit: str, beside_rows: bool = False) -> None:
        self._is_hidden = beside_rows and sys.stdout.isatty()
        self._total, self._unit = total, unit
        self._first: tuple[float, int] | None = None
        self._terminal = sys.stderr.isatty()
        self._drawn_at = time.monotonic()
        self._line = ""

    def update(self, done: int, note: str = "") -> None:
        if self._is_hidden:
            return
        now = time.monotonic()
        # The rate is measured from the first update on, which leaves out any compilation.
        self._first = self._first or (now, done)
        if now - self._drawn_at < (0.2 if self._terminal else 10) and done < self._total:
            return
        self._drawn_at = now
        filled = _WIDTH * done // self._total
        line = f"[{'#' * filled:.<{_WIDTH}}] {done}/{self._total} {self._unit}"
        if done > self._first[1]:
            left = round((now - self._first[0]) * (self._total - done) / (done - self._first[1]))
            line += f", {left // 60}:{left % 60:02} left"
        line += f", {note}" if note else ""
        if self._terminal:
            sys.stderr.write(f"\r{line:<{len(self._line)}}")
            self._line = line
            if done >= self._total:  # a notice may follow
                self.close()
        else:
            sys.stderr.write(line + "\n")
        sys.stderr.flush()

    def close(self) -> None:
        if self._line:
            sys.stderr.write("\n")
            self._line = ""
