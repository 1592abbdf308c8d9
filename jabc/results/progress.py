"""The progress bar, on standard error."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from jabc.core import tolerances
from jabc.core.generation import Pending, Tally
from jabc.results.history import GenerationRecord

_IS_SILENCED = contextvars.ContextVar("is_silenced", default=False)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """A context manager that does nothing, and imports nothing, when it is off."""

    def __init__(self, enabled: bool | None, is_tempered: bool = False) -> None:
        self._is_tempered = is_tempered
        self._enabled = (_is_watched() if enabled is None else enabled) and not _IS_SILENCED.get()
        self._num_printed = 0

    @staticmethod
    @contextlib.contextmanager
    def silenced() -> Iterator[None]:
        """Switches off the bars that are made within: one terminal has room for one."""
        token = _IS_SILENCED.set(True)
        try:
            yield
        finally:
            _IS_SILENCED.reset(token)

    def __enter__(self) -> "ProgressBar":
        if not self._enabled:
            return self
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(bar_width=None),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True, highlight=False),
            transient=True,
            refresh_per_second=4,
            # Rich would otherwise send the user's own prints to standard error.
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("compiling", total=None)
        self._bar.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._enabled:
            self._bar.stop()

    def show_share(self, description: str, share: float | None) -> None:
        """For work that has no generations. None is an unknown share."""
        if self._enabled:
            total = None if share is None else 1
            self._bar.update(self._task, description=description, total=total, completed=share)

    def show(self, history: Sequence[GenerationRecord], pending: Pending, tally: Tally) -> None:
        """A line for each finished generation, and the bar for the one under way."""
        if not self._enabled:
            return
        for number, record in enumerate(history[self._num_printed :], self._num_printed + 1):
            if record.temperature is None:
                line = _line(number, record.tolerance, record.acceptance_rate)
            else:
                line = f"generation {number:<2}  temperature {record.temperature:<9.4g}"
            self._bar.console.print(f"{line}  ESS {record.ess:,.0f}")
        self._num_printed = len(history)
        min_draws = int(pending.min_draws)
        share = tally.used / min_draws if min_draws else tally.accepted / int(pending.needed)
        line = _line(len(history) + 1, pending.tolerance, tally.accepted / max(tally.used, 1))
        if self._is_tempered:
            line = f"generation {len(history) + 1:<2}  {int(pending.needed):,} draws"
        self._bar.update(self._task, description=line, total=1, completed=min(share, 0.999))


def _line(number: int, tolerance: Any, acceptance_rate: float) -> str:
    shown = tolerances.text(tolerance)
    return f"generation {number:<2}  tolerance {shown:<9}  acceptance {acceptance_rate:7.2%}"
