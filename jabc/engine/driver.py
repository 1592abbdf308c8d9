"""The loop around everything that simulates: budgets, checkpoints, progress and interruption."""

import contextlib
import dataclasses
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, Protocol, TypeVar, cast

import jax.numpy as jnp

from jabc import stopping
from jabc._util.arguments import real_number, whole_number
from jabc._util.errors import JabcError
from jabc.engine.checkpoint import Store
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar

_SECONDS_PER_STEP = 0.2


@dataclasses.dataclass(frozen=True)
class Budget:
    """Compilation does not count as time."""

    max_simulations: float = math.inf
    max_seconds: float = math.inf

    @classmethod
    def of(
        cls, max_simulations: Any, max_seconds: Any, stops: tuple[stopping.Stop, ...] = ()
    ) -> "Budget":
        simulations = [stop.limit for stop in stops if isinstance(stop, stopping.Simulations)]
        seconds = [stop.limit for stop in stops if isinstance(stop, stopping.Seconds)]
        if max_simulations is not None:
            simulations.append(whole_number("max_simulations", max_simulations))
        if max_seconds is not None:
            seconds.append(real_number("max_seconds", max_seconds))
        return cls(min(simulations, default=math.inf), min(seconds, default=math.inf))

    @property
    def is_limited(self) -> bool:
        return math.isfinite(min(self.max_simulations, self.max_seconds))

    def require(self, first_draws: int, training: int = 0) -> None:
        if training and self.max_simulations < first_draws + training:
            raise JabcError(
                f"The budget of {self.max_simulations:,.0f} simulations is less than the"
                f" {training:,} that the first fit needs plus the {first_draws:,} of the first"
                " population. Raise max_simulations, or lower num_particles or the num_simulations"
                " of the summary or the distance."
            )
        if self.max_simulations < first_draws:
            raise JabcError(
                f"The budget of {self.max_simulations:,.0f} simulations is less than the"
                f" {first_draws:,} that the first population needs. Raise max_simulations, or lower"
                " num_particles."
            )


class Progress(Protocol):
    """A run so far. Each step gives a new one, so that an interruption finds it consistent."""

    @property
    def history(self) -> tuple[GenerationRecord, ...]: ...

    @property
    def num_simulations(self) -> int: ...

    @property
    def num_failed(self) -> int: ...

    @property
    def is_ready(self) -> bool:
        """Whether it has all the simulations that its next update needs."""

    @property
    def stop_reason(self) -> str | None: ...


P = TypeVar("P", bound=Progress)


class Steps(Protocol[P]):
    """A method as the driver sees it: steps in plain Python, which need not have fixed shapes."""

    def simulate(self, run: P, max_simulations: float, seconds: float) -> P | None:
        """Work for about `seconds`. None if `max_simulations` more are too few to get further."""

    def update(self, run: P) -> P:
        """Learn from the simulations of a run that is ready, and decide whether to stop."""

    def contents(self, run: P) -> Any:
        """What a checkpoint stores. It is only asked of runs that `simulate` returned."""

    def show(self, run: P, bar: ProgressBar) -> None: ...

    def agree(self, value: float) -> float:
        """The smallest of the values that the run's processes give."""

    def release(self) -> int:
        """Abandon any work under way. Returns the simulations that no run has counted."""


class Task(Steps[P], Protocol[P]):
    def conclude(self, run: P, reason: str) -> Posterior:
        """The result, or an error if there is none. The driver adds the counts and the history."""


class Driver(Generic[P]):
    """A run is saved as it was before its last update, so that other stops can extend it."""

    def __init__(
        self, task: Steps[P], run: P, budget: Budget, bar: ProgressBar, checkpoint: Store | None
    ) -> None:
        self._task, self._run, self._budget, self._bar = task, run, budget, bar
        self._checkpoint = checkpoint
        self._unsaved: P | None = None

    def drive(self) -> tuple[str, int]:
        """Returns why the run is over, and the simulations that it has not counted."""
        is_writer = self._checkpoint is not None and self._checkpoint.is_writer
        with before_termination(self._save) if is_writer else contextlib.nullcontext():
            try:
                reason = self._loop()
            except KeyboardInterrupt:
                if not self._run.history:
                    raise
                reason = "interrupted"
            finally:
                uncounted = self._task.release()
                self._save()
        return reason, uncounted

    def sample(self) -> Posterior:
        """For a `Task`."""
        reason, uncounted = self.drive()
        posterior = cast(Task[P], self._task).conclude(self._run, reason)
        return dataclasses.replace(
            posterior,
            num_simulations=self._run.num_simulations + uncounted,
            num_failed=self._run.num_failed,
            stop_reason=reason,
            history=self._run.history,
            settings=posterior.settings | {"dtype": jnp.result_type(float).name},
        )

    def _loop(self) -> str:
        """Returns why the run is over."""
        task, deadline = self._task, time.monotonic() + self._budget.max_seconds
        while (run := self._run).stop_reason is None:
            if run.is_ready:
                self._run = task.update(run)
                is_due = self._run.stop_reason or len(self._run.history) > len(run.history)
            else:
                seconds = deadline - time.monotonic()
                if math.isfinite(deadline) and task.agree(seconds) <= 0:
                    return "max_seconds"
                left = self._budget.max_simulations - run.num_simulations
                if (further := task.simulate(run, left, min(_SECONDS_PER_STEP, seconds))) is None:
                    return "max_simulations"
                self._run = self._unsaved = further
                is_due = self._checkpoint is not None and self._checkpoint.is_due(further.is_ready)
            if is_due:
                self._save()
            task.show(self._run, self._bar)
        return run.stop_reason

    def _save(self) -> None:
        if self._checkpoint is not None and self._unsaved is not None:
            try:
                self._checkpoint.save(self._task.contents(self._unsaved))
            except JabcError:
                # The same write would fail again on the way out.
                self._unsaved = None
                raise
        self._unsaved = None


@contextlib.contextmanager
def before_termination(save: Callable[[], None]) -> Iterator[None]:
    """At SIGTERM, save, and then do whatever the signal would have done."""
    previous, owner = signal.getsignal(signal.SIGTERM), os.getpid()
    if previous is None or threading.current_thread() is not threading.main_thread():
        # Python can restore no handler that C code set, and only the main thread may set one.
        yield
        return

    def handle(number: int, frame: Any) -> None:
        try:
            # A process that the simulator forked inherits this handler, and an old state.
            if os.getpid() == owner:
                save()
        finally:
            if callable(previous):
                previous(number, frame)
            elif previous == signal.SIG_DFL:
                signal.signal(number, previous)
                signal.raise_signal(number)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
