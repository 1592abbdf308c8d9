"""The seam through which tables are filled: raw data for listed draws, a little at a time.

A row's random numbers depend only on the key and its number, so any rows can be made later.
"""

import abc
import collections
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.errors import JabcError
from jabc.backends import batching
from jabc.backends.host.dispatch import Dispatcher, Finished
from jabc.backends.host.draws import Draws
from jabc.backends.host.noise import NoiseCheck
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.mesh import DeviceMesh
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import identity, tracing
from jabc.core.layout import Layout
from jabc.core.model import Problem
from jabc.core.prior import Prior
from jabc.core.template import Template


class Piece(NamedTuple):
    """Consecutive rows. `leaves` is None if they were rejected."""

    start: int
    stop: int
    leaves: list[np.ndarray] | None


# Takes each piece as soon as it is made, so that no error after that can lose it.
Keep = Callable[[Piece], None]


@functools.partial(jit, static_argnums=2)
def row_keys(key: Array, start: int, size: int) -> Array:
    return streams.keys(key, start + jnp.arange(size, dtype=jnp.int32))[0]


def _runs(is_wanted: np.ndarray) -> collections.deque[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(is_wanted, prepend=False, append=False)).tolist()
    return collections.deque(zip(edges[::2], edges[1::2], strict=True))


class Source(abc.ABC):
    """`template` is None until a host simulator has shown what it returns."""

    template: Template | None
    # Rows are made in blocks of this size. A block that is cut gives other numbers.
    block_size: int
    # The calls that gave no row of their own: repeats and checks.
    num_extra = 0

    @staticmethod
    def of(problem: Problem, mesh: DeviceMesh | None) -> "Source":
        if isinstance(problem.simulator, HostSimulator):
            return HostSource(problem.simulator, problem.prior, mesh)
        return DeviceSource(problem, mesh)

    @property
    @abc.abstractmethod
    def fingerprint(self) -> str:
        """It changes with the simulator's code."""

    @abc.abstractmethod
    def begin(self, key: Array, values: np.ndarray, is_wanted: np.ndarray) -> None:
        """Plan to simulate at some rows of the flattened parameters (n, p)."""

    @abc.abstractmethod
    def advance(self, keep: Keep, max_simulations: float, seconds: float) -> bool:
        """Work for about `seconds`. Returns False if nothing more can be done within the limit."""

    def release(self) -> int:
        """End the plan. Returns how many simulations were under way, and so gave no row."""
        return 0

    def run(self, key: Array, values: np.ndarray, keep: Keep, limit: float = np.inf) -> int:
        """All the rows at once. Returns their cost, of which only repeats can reach the limit."""
        before, count = self.num_extra, 0

        def count_and_keep(piece: Piece) -> None:
            nonlocal count
            count += piece.stop - piece.start
            keep(piece)

        self.begin(key, values, np.ones(len(values), bool))
        try:
            while self.advance(count_and_keep, limit - count - self.num_extra + before, 0.2):
                pass
        finally:
            self.release()
        return count + self.num_extra - before


@functools.partial(jit, static_argnums=0)
def _simulate(
    mesh: DeviceMesh | None,
    model: tuple[Bundle[Any], Bundle[Prior]],
    key: Array,
    start: int,
    values: Array,
) -> list[Array]:
    def draw(indices: Array, shared: Any) -> list[Array]:
        (simulator, prior), key, start, values = shared
        draws = streams.keys(key, start + indices)[0], prior.open().unflatten(values[indices])
        return jax.vmap(lambda *own: [*map(jnp.asarray, jax.tree.leaves(simulator(*own)))])(*draws)

    indices = jnp.arange(len(values), dtype=jnp.int32)
    return (mesh.spread(draw) if mesh else draw)(indices, (model, key, start, values))


class DeviceSource(Source):
    """Every device takes the same blocks, whatever their number, so the rows have the same bits."""

    def __init__(self, problem: Problem, mesh: DeviceMesh | None) -> None:
        self._trace, self._mesh = tracing.trace_simulator(problem), mesh
        self._model = self._trace.bundle, bundle(problem.prior)
        blank = jax.tree.map(
            lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), self._trace.result
        )
        self.template = Template.of(blank, "The simulator's result", 1)[0]
        self.block_size = batching.block_size(tracing.largest_bytes(self._trace), mesh)

    @property
    def fingerprint(self) -> str:
        return self._trace.bundle.fingerprint.text

    def begin(self, key: Array, values: np.ndarray, is_wanted: np.ndarray) -> None:
        self._key, self._values, self._waiting = key, values, _runs(is_wanted)

    def advance(self, keep: Keep, max_simulations: float, seconds: float) -> bool:
        deadline, mesh, has_worked = time.monotonic() + seconds, self._mesh, False
        while self._waiting and max_simulations >= 1:
            start, end = self._waiting[0]
            count, size = int(min(end - start, max_simulations)), self.block_size
            is_spread = mesh is not None and count >= size * len(mesh.devices)
            size = size * len(mesh.devices) if mesh and is_spread else min(size, count)
            arguments = self._model, self._key, start, self._values[start : start + size]
            if mesh and is_spread:
                leaves = _simulate(mesh, *mesh.replicate(arguments))
            else:
                leaves = _simulate(None, *arguments)
            keep(Piece(start, start + size, [*map(np.asarray, leaves)]))
            self._waiting[0], max_simulations, has_worked = (
                (start + size, end),
                max_simulations - size,
                True,
            )
            if start + size == end:
                self._waiting.popleft()
            # Processes must take the same steps, whatever their clocks say.
            if time.monotonic() > deadline or (mesh and mesh.spans_processes):
                break
        return has_worked


class HostSource(Source):
    """With a `layout`, results must be arranged as the observed data are; or else as the first."""

    def __init__(
        self,
        simulator: HostSimulator,
        prior: Prior,
        mesh: DeviceMesh | None = None,
        layout: Layout | None = None,
        noise: NoiseCheck | None = None,
    ) -> None:
        require_no_mesh(mesh)
        self._simulator, self._prior, self._layout, self._noise = simulator, prior, layout, noise
        self.block_size = simulator.block_size or 1
        self.template = None
        if layout is not None:
            self.template = Template.of(layout.labelled(layout.plain), "observed")[0]
        self._dispatcher: Dispatcher | None = None

    @property
    def fingerprint(self) -> str:
        return identity.of_code(self._simulator.fn)

    def begin(self, key: Array, values: np.ndarray, is_wanted: np.ndarray) -> None:
        self.release()
        seeds = jax.random.key_data(row_keys(key, 0, len(values)))
        self._draws, self._waiting = (
            Draws.of(0, seeds, self._prior.unflatten(values)),
            _runs(is_wanted),
        )
        self._dispatcher = Dispatcher(self._simulator, self._noise)
        self._num_planned = self._num_kept = 0
        self._earlier_extra = self.num_extra

    def advance(self, keep: Keep, max_simulations: float, seconds: float) -> bool:
        dispatcher, self._keep = self._dispatcher, keep
        assert dispatcher is not None
        ceiling = self._num_kept + self.num_extra - self._earlier_extra + max_simulations
        try:
            is_clear = dispatcher.send_repeats(ceiling)
            while is_clear and dispatcher.has_room and self._waiting:
                start, end = self._waiting[0]
                size = int(min(dispatcher.task_size, end - start, ceiling - dispatcher.num_sent))
                if size < 1:
                    break
                self._waiting[0], self._num_planned = (start + size, end), self._num_planned + size
                if start + size == end:
                    self._waiting.popleft()
                dispatcher.send(self._draws.part(start, start + size))
            if dispatcher.is_idle:
                return False
            dispatcher.collect(seconds)
        finally:
            self._hand_over(dispatcher, keep)
        if self._noise is not None:
            self._noise.settle(dispatcher.call, ceiling - dispatcher.num_sent)
            self._count(dispatcher)
        return True

    def _count(self, dispatcher: Dispatcher) -> None:
        self.num_extra = self._earlier_extra + max(dispatcher.num_sent - self._num_planned, 0)

    def _hand_over(self, dispatcher: Dispatcher, keep: Keep) -> None:
        """Every sound result is kept before any failure is raised."""
        self._count(dispatcher)
        errors = []
        for finished in dispatcher.take_all():
            try:
                if finished.failure is not None:
                    dispatcher.settle(finished.draws, finished.failure)
                keep(Piece(finished.draws.start, finished.draws.stop, self._leaves(finished)))
                self._num_kept += len(finished.draws)
            except (JabcError, Warning) as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def _leaves(self, finished: Finished) -> list[np.ndarray] | None:
        if not finished.results:
            return None
        leading = () if self._simulator.block_size is None else (len(finished.draws),)
        role = "The simulator's result"
        if self._layout is not None:
            calls = [self._layout.arrays(result, leading) for result in finished.results]
        else:
            self.template = self.template or Template.of(finished.results[0], role, len(leading))[0]
            calls = [self.template.leaves_of(each, role, len(leading)) for each in finished.results]
        if not leading:
            return [np.array(column) for column in zip(*calls, strict=True)]
        if calls[0][0].shape[:1] != leading:
            raise JabcError(
                f"{role} must have a leading axis of {leading[0]:,} draws, as its block."
            )
        return calls[0]

    def release(self) -> int:
        dispatcher, self._dispatcher = self._dispatcher, None
        if dispatcher is None:
            return 0
        try:
            # A failure here would hide the error that is ending the run.
            with contextlib.suppress(JabcError, Warning):
                if not dispatcher.is_idle:
                    dispatcher.linger()
                    self._hand_over(dispatcher, self._keep)
        finally:
            dispatcher.close()
        return max(dispatcher.num_sent - self._num_kept - self.num_extra + self._earlier_extra, 0)


def require_no_mesh(mesh: DeviceMesh | None) -> None:
    if mesh is not None:
        raise JabcError(
            "devices= spreads JAX simulators only. For a HostSimulator, leave it out and use"
            " HostSimulator(fn, executor=jabc.WorkerPool())."
        )
