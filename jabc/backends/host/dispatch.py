"""Hands draws to workers, repeats those that fail, and gives back the results in order."""

import concurrent.futures
import math
import queue
import time
import weakref
from concurrent.futures import BrokenExecutor, Future
from itertools import islice
from typing import Any, NamedTuple

from jabc._util.errors import JabcError, warn
from jabc.backends.host import executors
from jabc.backends.host.calls import Outcome
from jabc.backends.host.draws import Draws
from jabc.backends.host.noise import NoiseCheck
from jabc.backends.host.pool import TimedOut
from jabc.backends.host.shipping import Parcel
from jabc.backends.host.simulator import HostSimulator

# A worker can die through no fault of its draw.
_RETRIES_AFTER_LOSS = 2
_SECONDS_PER_REFRESH = 2.0
_CURES = {
    "error": "Mend it or narrow the prior",
    "timeout": "Raise the timeout or narrow the prior",
    "loss": "Look for a crash or a lack of memory",
}
# Calls that were made while a run was being set up. Its first dispatcher counts them.
uncounted: weakref.WeakKeyDictionary[HostSimulator, int] = weakref.WeakKeyDictionary()


class Failure(NamedTuple):
    """`event` completes a sentence that begins with `role`."""

    kind: str
    event: str
    traceback: str = ""
    # Lines on what an outside program wrote.
    output: str = ""
    role: str = "simulator"


class Finished(NamedTuple):
    """A result for each call, or the last failure of a single call."""

    draws: Draws
    results: list[Any]
    failure: Failure | None = None


class _Work(NamedTuple):
    draws: Draws
    num_failures: int = 0
    num_losses: int = 0
    runs_alone: bool = False


class Failures:
    """What the simulator's `on_failure` makes of failed draws. Each kind is warned of once."""

    def __init__(self, simulator: HostSimulator) -> None:
        self._simulator, self._warned = simulator, set[tuple[str, str]]()

    def settle(self, draws: Draws, failure: Failure) -> None:
        """Raise, or warn of a rejection, for a failed draw that the result depends on."""
        if self._simulator.on_failure == "reject":
            self.warn(draws, failure, "Such draws are rejected, which biases the posterior.")
            return
        cure = _CURES[failure.kind]
        error = JabcError(
            f"The {failure.role} {failure.event} at {draws}. {cure}, or give HostSimulator"
            f' on_failure="reject" to reject such draws.{failure.output}'
        )
        if failure.traceback:
            error.add_note(failure.traceback)
        raise error

    def warn(self, draws: Draws, failure: Failure, consequence: str) -> None:
        if (failure.kind, consequence) not in self._warned:
            self._warned.add((failure.kind, consequence))
            message = (
                f"The {failure.role} {failure.event} at {draws}. {consequence}{failure.output}"
            )
            warn(message)


class Dispatcher:
    """A draw counts as simulated once it is sent, so no budget can be overrun by work in flight."""

    def __init__(self, simulator: HostSimulator, noise: NoiseCheck | None = None) -> None:
        self._simulator, self._noise = simulator, noise
        self._is_batched = simulator.block_size is not None
        parcel = Parcel(simulator.fn, self._is_batched, simulator.executor is not None)
        self._place = executors.connect(simulator.executor, parcel, simulator.timeout)
        self._running: dict[Future, _Work] = {}
        self._abandoned: dict[Future, _Work] = {}
        self._arrivals: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._repeats: list[_Work] = []
        self._finished: dict[int, Finished] = {}
        failures = Failures(simulator)
        self.settle, self._warn = failures.settle, failures.warn
        self._seconds_per_task = self._place.seconds_per_task
        self._seconds, self._draws_timed, self._refreshed = 0.0, 0.0, -math.inf
        self.num_sent = uncounted.pop(simulator, 0)

    @property
    def num_workers(self) -> int:
        return self._place.num_workers

    @property
    def is_idle(self) -> bool:
        return not self._running

    @property
    def has_room(self) -> bool:
        """A second task waits for each worker, so that none waits for this process."""
        if any(work.runs_alone for work in islice(self._running.values(), 1)):
            return False
        return len(self._running) < (2 * self.num_workers if self._simulator.executor else 1)

    @property
    def task_size(self) -> int:
        """Draws for one task. It grows by steps, since the first draws may be the quick ones."""
        if self._is_batched or self._simulator.timeout is not None:
            return self._simulator.block_size or 1
        fitting = self._seconds_per_task * self._draws_timed / max(self._seconds, 1e-9)
        return int(max(min(fitting, self._draws_timed), 1))

    def refresh(self, *, only_if_due: bool = False) -> None:
        if not only_if_due or time.monotonic() > self._refreshed + _SECONDS_PER_REFRESH:
            self._refreshed = time.monotonic()
            self._place.refresh()

    def send(self, draws: Draws) -> None:
        self._send(_Work(draws))

    def send_repeats(self, ceiling: float) -> bool:
        """Earliest first, while `num_sent` stays within `ceiling`. Returns whether all are sent."""
        self._repeats.sort(key=lambda work: -work.draws.start)
        while self._repeats and self.has_room:
            work = self._repeats[-1]
            if self.num_sent + len(work.draws) > ceiling or (work.runs_alone and self._running):
                break
            self._send(self._repeats.pop())
        return not self._repeats

    def _send(self, work: _Work) -> None:
        self.num_sent += len(work.draws)
        try:
            future = self._place.submit(work.draws.seeds, work.draws.params)
        except KeyboardInterrupt as interruption:
            outcome = vars(interruption).pop("outcome", None)
            made = len(outcome[0]) if outcome else 0
            if made:
                self._file(work._replace(draws=work.draws.part(0, made)), outcome)
            if outcome and not self._is_batched:
                self.num_sent -= len(work.draws) - made - 1
            raise
        except Exception as error:
            raise _unusable(error) from error
        self._running[future] = work
        future.add_done_callback(self._arrivals.put)

    def call(self, draws: Draws) -> Any:
        """One call beside the others, waited for. Its result, or None if it fails in any way."""
        self.num_sent += len(draws)
        try:
            future = self._place.submit(draws.seeds, draws.params)
        except Exception as error:
            raise _unusable(error) from error
        # So that `close` stops it, after Ctrl-C.
        self._abandoned[future] = _Work(draws)
        while not concurrent.futures.wait([future], 0.2).done:
            self.refresh(only_if_due=True)
        del self._abandoned[future]
        return None if future.cancelled() or future.exception() else future.result()[0][0]

    def collect(self, seconds: float) -> None:
        """Take in every task that has ended, waiting up to `seconds` for the first."""
        try:
            future = self._arrivals.get(timeout=max(seconds, 0))
            while True:
                self._abandoned.pop(future, None)
                if future in self._running:
                    self._receive(future, self._running.pop(future))
                future = self._arrivals.get_nowait()
        except queue.Empty:
            self.refresh(only_if_due=True)

    def _receive(self, future: Future, work: _Work) -> None:
        error = concurrent.futures.CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, TimedOut):
            self._fail(work, Failure("timeout", f"ran past its {self._simulator.timeout:g} s"))
        elif error is not None and self._place.is_loss(error):
            self._lose(work, Failure("loss", "lost its worker", str(error)))
        elif error is not None:
            raise _unusable(error) from error
        else:
            self._file(work, future.result())

    def _file(self, work: _Work, outcome: Outcome) -> None:
        draws = work.draws
        results, failures, seconds, randomness = outcome
        if self._noise is not None:
            self._noise.see(draws, results, randomness)
        self._seconds = 0.7 * self._seconds + seconds
        self._draws_timed = 0.7 * self._draws_timed + len(draws)
        width, first = len(draws) // len(results), 0
        for call in (*failures, len(results)):
            if first < call:
                part = draws.part(first * width, call * width)
                self._finished[part.start] = Finished(part, results[first:call])
            if call in failures:
                part = draws.part(call * width, (call + 1) * width)
                self._fail(work._replace(draws=part), Failure("error", *failures[call]))
            first = call + 1

    def _lose(self, work: _Work, failure: Failure) -> None:
        # Shorter tasks lose less.
        self._seconds_per_task = max(self._seconds_per_task / 2, 0.005)
        draws, must_isolate = work.draws, self._place.shares_blame
        width = len(draws) if self._is_batched else 1
        if len(draws) == width and work.runs_alone == must_isolate:
            self._fail(work, failure)
            return
        # Only a call that had its worker to itself can be blamed.
        self._warn(draws, failure, "The calls under way are repeated one by one.")
        self._repeats += [
            work._replace(draws=draws.part(first, first + width), runs_alone=must_isolate)
            for first in range(0, len(draws), width)
        ]

    def _fail(self, work: _Work, failure: Failure) -> None:
        """New random numbers would favour the data sets that never fail, unseen. Keep the old."""
        retries = self._simulator.retries
        if failure.kind == "loss":
            work = work._replace(num_losses=work.num_losses + 1)
            # Dask has made several tries of its own by now.
            fewest = 0 if self._place.shares_blame else _RETRIES_AFTER_LOSS
            is_repeated = work.num_losses <= max(retries, fewest)
        else:
            work = work._replace(num_failures=work.num_failures + 1)
            is_repeated = work.num_failures <= retries
        if is_repeated:
            self._warn(work.draws, failure, "Such calls are repeated.")
            self._repeats.append(work)
        else:
            self._finished[work.draws.start] = Finished(work.draws, [], failure)

    def take(self, start: int) -> Finished | None:
        return self._finished.pop(start, None)

    def linger(self) -> None:
        """Take in the tasks that have ended well, or do so within a moment."""
        for future in concurrent.futures.wait(self._running, executors.GRACE_SECONDS).done:
            if not (future.cancelled() or future.exception()):
                self._file(self._running.pop(future), future.result())

    def take_all(self) -> list[Finished]:
        """Whatever has finished, though earlier draws may still be running."""
        return [self._finished.pop(start) for start in sorted(self._finished)]

    def abandon(self) -> None:
        """Forget every draw so far."""
        for future in self._running:
            self._place.abandon(future)
        self._abandoned |= self._running
        self._running, self._repeats, self._finished = {}, [], {}

    def close(self) -> None:
        """Draws that never began are taken off `num_sent`."""
        unstarted = [future for future in self._running if self._place.stop(future)]
        self.num_sent -= sum(len(self._running.pop(future).draws) for future in unstarted)
        self.abandon()
        try:
            waiting = [future for future in self._abandoned if not future.done()]
            concurrent.futures.wait(waiting, executors.GRACE_SECONDS)
        finally:
            for future in self._abandoned:
                self._place.stop(future)
            self._abandoned = {}
            self._place.close()


def _unusable(error: BaseException) -> JabcError:
    if isinstance(error, JabcError):
        return JabcError(str(error))
    cure = (
        "Keep it open during the run. Its workers must be able to import what the simulator"
        " imports, and to pickle what it returns."
    )
    if isinstance(error, BrokenExecutor):
        cure = "It cannot replace a worker that died; jabc.WorkerPool can."
    cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(".: ")
    return JabcError(f"The executor could not run the simulator ({cause}). {cure}")
