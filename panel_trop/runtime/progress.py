"""The progress bar, which is tqdm's, and the one notice before a long job."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

BAR_DELAY = 2.0  # seconds of work before a bar appears or a forecast is believed
LONG_JOB = 120.0


class Progress:
    """Counts the steps of a job that runs in stages of differing speed.

    The forecast applies the current stage's speed to all the steps that remain.
    """

    def __init__(self, show: bool | str, remedy: str) -> None:
        self._show = show
        self._delay = BAR_DELAY if show == "auto" else 0.0
        self._remedy = remedy
        self._started = self._stage_started = time.monotonic()
        self._label = ""
        self._done = self._total = self._untimed = 0.0
        self._later: float | None = 0.0
        self._told = False
        self._bar: Any = None

    def stage(self, label: str, steps: float, later: float | None = 0.0) -> None:
        """Begin a stage of about `steps` steps, with `later` more in the stages after it.

        `later` is None where this stage's speed says nothing of theirs.
        """
        self.close()
        self._label = label
        self._total = steps
        self._later = later
        self._done = 0.0
        self._stage_started = time.monotonic()
        self._untimed = 0.0

    def advance(self, steps: float, underway: float = 0.0) -> None:
        """Record finished steps. Until there are any, those `underway` bound the forecast."""
        self._done += steps
        self._total = max(self._total, self._done)
        now = time.monotonic()
        measured = (self._done - self._untimed) or underway
        if not self._told and measured > 0.0 and now - self._stage_started > BAR_DELAY:
            pace = (now - self._stage_started) / measured
            remaining = pace * (self._total - self._done + (self._later or 0.0))
            if remaining > LONG_JOB:
                self._tell(remaining)
        if self._show and now - self._started >= self._delay:
            self._draw()

    def discount(self, seconds: float, steps: float) -> None:
        """Leave out of the pace some steps whose wait will not come again."""
        self._stage_started += seconds
        self._untimed += steps

    def _tell(self, seconds: float) -> None:
        self._told = True
        span = f"{seconds / 3600:.1f} hours" if seconds > 5400 else f"{seconds / 60:.0f} minutes"
        bound = "about" if self._done and self._later is not None else "more than"
        print(f"panel-trop: this will take {bound} {span}. {self._remedy}", file=sys.stderr)

    def _draw(self) -> None:
        if self._bar is None:  # not sooner: in a notebook even a delayed bar builds its widgets
            from tqdm.auto import tqdm

            # With disable=None tqdm draws only on a terminal, which a notebook's output is not.
            always = self._show != "auto" or "ipykernel" in sys.modules
            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                bar_format="{desc}: {percentage:3.0f}%|{bar}| {remaining} left",
                disable=False if always else None,
                leave=False,
            )
        self._bar.total = self._total
        self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class ProgressShare:
    """The progress of one job among several, which fills `share` of their bar."""

    def __init__(self, whole: Progress, share: float) -> None:
        self._whole = whole
        self._left = share
        self._rate = 0.0

    def stage(self, label: str, steps: float, later: float | None = 0.0) -> None:
        """Spread what is left over the steps. Later ones of unknown cost get half of it."""
        self._rate = self._left / max(steps + (steps if later is None else later), 1.0)

    def advance(self, steps: float, underway: float = 0.0) -> None:
        done = min(self._rate * steps, self._left)
        self._left -= done
        self._whole.advance(done, self._rate * underway)

    def discount(self, seconds: float, steps: float) -> None:
        self._whole.discount(seconds, min(self._rate * steps, self._left))

    def close(self) -> None:
        """Leave the bar to the next job."""

    def finish(self) -> None:
        """Fill the rest of the share."""
        self._whole.advance(self._left)


_PART: ContextVar[ProgressShare | None] = ContextVar("part", default=None)


@contextmanager
def part_of(whole: Progress, share: float) -> Iterator[None]:
    """Make the work that begins inside report to `whole`, and show no bar of its own."""
    part = ProgressShare(whole, share)
    token = _PART.set(part)
    try:
        yield
    finally:
        _PART.reset(token)
    part.finish()


def progress_of(show: bool | str, remedy: str) -> Progress | ProgressShare:
    """Return what a new job reports to."""
    return _PART.get() or Progress(show, remedy)
