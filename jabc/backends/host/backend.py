"""A generation's loop in Python: propose, send the draws off, and absorb them in order."""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError
from jabc.backends.base import Backend, Step
from jabc.backends.host.comparison import Comparison
from jabc.backends.host.dispatch import Dispatcher, Failure, Finished
from jabc.backends.host.draws import Draws
from jabc.backends.host.simulator import HostSimulator
from jabc.compilation.cache import jit
from jabc.core.algorithm import Job, State
from jabc.core.generation import Batch, Pending, Tally, generation_keys
from jabc.core.measure import Measure

_PAGE_SIZE = 256
# Bounds the results that pile up in memory behind one slow draw.
_TASKS_AHEAD_PER_WORKER = 64
# Noise seldom lets a tolerance fall by so much.
_COLLAPSE = 1e-4


@functools.partial(jit, static_argnums=0)
def _propose(size: int, job: Job, state: State, start: int) -> tuple[Batch, Array, Array]:
    keys = generation_keys(job.key, state.salt, state.pending.number)
    indices = jnp.int32(start) + jnp.arange(size, dtype=jnp.int32)
    batch, simulator_keys = job.propose(keys, state, indices)
    return batch, jax.random.key_data(simulator_keys), keys[2]


@jit
def _absorb(job: Job, *arguments: Any) -> tuple[Pending, Array]:
    pending = job.absorb(*arguments)
    return pending, pending.status


class _Page(NamedTuple):
    """Proposals made at once. Pages have one size and are aligned by index, in every run."""

    batch: Batch
    draws: Draws


@dataclasses.dataclass
class _Generation:
    """Work ahead of the state. None of it is needed to resume: it can all be made again."""

    needed: int
    min_draws: int
    pending: Pending
    measure: Measure | None
    tally: Tally
    # The index of the first draw that has not been sent.
    frontier: int
    pages: dict[int, _Page] = dataclasses.field(default_factory=dict)
    fit_key: Any = None
    is_complete: bool = False
    is_hopeless: bool = False

    @property
    def is_over(self) -> bool:
        return self.is_complete or self.is_hopeless


class HostBackend(Backend):
    def __init__(
        self,
        job: Job,
        simulator: HostSimulator,
        comparison: Comparison,
        batch_size: int,
        max_draws: float,
    ) -> None:
        self._job, self._simulator, self._comparison = job, simulator, comparison
        self._prior, self._columns = job.prior, job.settings.open().columns
        self._block = simulator.block_size or 1
        self._page_size = self._block * math.ceil(_PAGE_SIZE / self._block)
        # A sampler's buffers have room for a batch, and no more.
        self._rows = min(batch_size, self._page_size)
        # Rejection may ask for an exact number of draws. Retries are not draws.
        self._max_draws = max_draws
        self._num_counted = 0
        self._widest = 0.0
        self._current: _Generation | None = None

    @functools.cached_property
    def _dispatcher(self) -> Dispatcher:
        return Dispatcher(self._simulator, self._comparison.noise)

    def programs(self, state: State, measure: Measure | None) -> list[tuple[jit, tuple[Any, ...]]]:
        def zeros(*shape: int, kind: Any = float) -> Any:
            return np.zeros((self._rows, *shape), jnp.result_type(kind))

        columns = state.pending.particles.columns
        points = zeros(columns.num_values), zeros(columns.dimension)
        batch = Batch(*points, zeros(), zeros(kind=np.int32), zeros(kind=bool))
        absorbing = self._job, state.pending, batch, zeros(*columns.simulated_shape), measure, 0
        return [(_propose, (self._page_size, self._job, state, 0)), (_absorb, absorbing)]

    def advance(
        self, state: State, measure: Measure | None, max_simulations: float, seconds: float
    ) -> Step | None:
        deadline, dispatcher = time.monotonic() + seconds, self._dispatcher
        current = self._generation_of(state, measure)
        before, ceiling = current.tally, self._num_counted + max_simulations
        while not current.is_over:
            self._send(current, state, ceiling)
            if dispatcher.is_idle:
                if (current.tally.used, dispatcher.num_sent) == (before.used, self._num_counted):
                    return None
                break
            dispatcher.collect(deadline - time.monotonic())
            self._absorb_ready(current)
            if time.monotonic() >= deadline:
                break
        if current.is_over:
            dispatcher.abandon()
            dispatcher.refresh()
            self._check_noise(current, ceiling)
        elif self._simulator.executor is not None:
            self._send(current, state, ceiling)
        simulations = before.simulations + dispatcher.num_sent - self._num_counted
        current.tally = current.tally._replace(simulations=simulations)
        counts = jax.device_put(np.array(current.tally, np.int32))
        current.pending = current.pending._replace(counts=counts)
        state, self._num_counted = state._replace(pending=current.pending), dispatcher.num_sent
        return Step(state, current.tally, current.is_complete, current.is_hopeless, current.fit_key)

    def _check_noise(self, current: _Generation, ceiling: float) -> None:
        tolerance = float(np.max(np.asarray(current.pending.tolerance)))
        self._widest = max(self._widest, tolerance if math.isfinite(tolerance) else 0)
        is_collapsing = 0 < tolerance < _COLLAPSE * self._widest
        room = ceiling - self._dispatcher.num_sent
        self._comparison.noise.settle(self._dispatcher.call, room, is_collapsing)

    def release(self) -> int:
        """The back end can be used again afterwards."""
        dispatcher, num_counted = vars(self).pop("_dispatcher", None), self._num_counted
        self._current, self._num_counted = None, 0
        if dispatcher is None:
            return 0
        dispatcher.close()
        return dispatcher.num_sent - num_counted

    def _generation_of(self, state: State, measure: Measure | None) -> _Generation:
        pending = state.pending
        if self._current is None or self._current.pending is not pending:
            self._dispatcher.abandon()
            self._dispatcher.refresh(only_if_due=True)
            tally = Tally.of(pending.counts)
            goals = int(pending.needed), int(pending.min_draws)
            current = self._current = _Generation(*goals, pending, measure, tally, tally.used)
            current.is_complete = tally.accepted >= goals[0] and tally.used >= goals[1]
            self._page(current, state)
        return self._current

    def _page(self, current: _Generation, state: State) -> _Page:
        """The page that holds the next draw to be sent."""
        number = current.frontier // self._page_size
        if number not in current.pages:
            start = number * self._page_size
            batch, keys, current.fit_key = _propose(self._page_size, self._job, state, start)
            batch = jax.tree.map(np.asarray, batch)
            draws = Draws.of(start, keys, self._prior.unflatten(batch.values))
            current.pages[number] = _Page(batch, draws)
        return current.pages[number]

    def _wanted(self, current: _Generation) -> int:
        """How many draws beyond the absorbed ones are worth simulating now."""
        tally, missing = current.tally, current.needed - current.tally.accepted
        certain = max(missing, current.min_draws - tally.used)
        if self._simulator.executor is None or missing <= 0:
            return certain
        expected = missing * (tally.used + 1) // (tally.accepted + 1)
        return max(certain, expected, self._dispatcher.num_workers * self._block)

    def _send(self, current: _Generation, state: State, ceiling: float) -> None:
        dispatcher = self._dispatcher
        if not dispatcher.send_repeats(ceiling):
            return
        wanted, size, workers = self._wanted(current), dispatcher.task_size, dispatcher.num_workers
        if self._simulator.executor is not None:
            # Tasks shrink towards the end of a generation, so that the workers finish together.
            size = min(size, max(wanted // (2 * workers), 1))
            wanted = min(wanted, _TASKS_AHEAD_PER_WORKER * workers * dispatcher.task_size)
        horizon = min(current.tally.used + wanted, self._max_draws)
        while dispatcher.has_room and (start := current.frontier) < horizon:
            allowance = ceiling - dispatcher.num_sent
            if self._simulator.block_size is None:
                stop = int(start + min(size, horizon - start, max(allowance, 1)))
            else:
                # No budget may cut a block, which would change its random numbers.
                stop = (start // self._block + 1) * self._block
                stop = min(stop, current.min_draws) if start < current.min_draws else stop
            if stop - start > allowance:
                return
            page = self._page(current, state).draws
            draws = page.part(start - page.start, stop - page.start)
            current.frontier = draws.stop
            dispatcher.send(draws)

    def _absorb_ready(self, current: _Generation) -> None:
        """A failure counts only once the draws before it have left the generation unfinished."""
        while not current.is_over and (finished := self._dispatcher.take(current.tally.used)):
            draws = finished.draws
            distances, failures = self._distances(finished)
            done = 0
            for row, (failed, failure) in failures.items():
                self._absorb_rows(current, distances[done:row])
                if current.is_over:
                    return
                if isinstance(failure, JabcError):
                    failure.add_note(f"It was called at {failed}.")
                    raise failure
                self._dispatcher.settle(failed, failure)
                done = row
            self._absorb_rows(current, distances[done:])
            if draws.stop % self._page_size == 0:
                del current.pages[draws.start // self._page_size]

    def _distances(
        self, finished: Finished
    ) -> tuple[np.ndarray, dict[int, tuple[Draws, Failure | JabcError]]]:
        """The draws' distances, and what went wrong, by row and in order."""
        draws, results, failure = finished
        distances = np.full((len(draws), *self._columns.simulated_shape), np.nan)
        if failure is not None:
            return distances, {0: (draws, failure)}
        leading = () if self._simulator.block_size is None else (len(draws),)
        calls: list[list[np.ndarray]] = []
        problems: dict[int, tuple[Draws, Failure | JabcError]] = {}
        try:
            for result in results:
                calls.append(self._comparison.layout.arrays(result, leading))
        except JabcError as error:
            problems[len(calls)] = (
                draws if leading else draws.part(len(calls), len(calls) + 1),
                error,
            )
        if not calls:
            return distances, problems
        columns: list[Any] = calls[0] if leading else list(zip(*calls, strict=True))
        found, failures = self._comparison.distances(columns, self._columns.num_residuals)
        distances[: len(found)] = found
        earlier = {row: (draws.part(row, row + 1), each) for row, each in failures.items()}
        return distances, {**earlier, **problems}

    def _absorb_rows(self, current: _Generation, distances: np.ndarray) -> None:
        for start in range(0, len(distances), self._rows):
            if current.is_over:
                return
            part = distances[start : start + self._rows]
            number, first = divmod(current.tally.used, self._page_size)
            rows = np.arange(self._rows)
            batch = Batch(
                *(a.take(first + rows, 0, mode="clip") for a in current.pages[number].batch)
            )
            with np.errstate(over="ignore"):
                padded = part.take(rows, 0, mode="clip").astype(batch.log_prior.dtype)
            padded[np.isinf(padded)] = np.nan
            current.pending, status = _absorb(
                self._job, current.pending, batch, padded, current.measure, len(part)
            )
            *counts, current.is_complete, is_hopeless = np.asarray(status).tolist()
            current.tally = Tally(*counts)
            # Judged at fixed draws only, or the verdict would depend on how the results arrive.
            current.is_hopeless = is_hopeless and current.tally.used % self._page_size == 0
