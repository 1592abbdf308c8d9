"""A host simulator's raw data for a fixed list of draws."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jabc._util.errors import JabcError
from jabc.backends.host.calls import twice
from jabc.backends.host.dispatch import Dispatcher, Finished, uncounted
from jabc.backends.host.draws import Draws
from jabc.backends.host.simulator import HostSimulator
from jabc.core.labels import kind_of, numbers
from jabc.core.layout import Layout


def _finished(dispatcher: Dispatcher, draws: Draws) -> Iterator[Finished]:
    """In order; a rejected call has no results."""
    sent = taken = 0
    while taken < len(draws):
        is_clear = dispatcher.send_repeats(math.inf)
        while is_clear and dispatcher.has_room and sent < len(draws):
            part = draws.part(sent, sent + dispatcher.task_size)
            dispatcher.send(part)
            sent = part.stop
        if dispatcher.is_idle:
            return
        dispatcher.collect(0.2)
        while finished := dispatcher.take(taken):
            if finished.failure is not None:
                dispatcher.settle(finished.draws, finished.failure)
            taken = finished.draws.stop
            yield finished


def _calls(simulator: HostSimulator, draws: Draws) -> list[tuple[int, Any]]:
    """The first draw and the result of each call that is not rejected."""
    dispatcher = Dispatcher(simulator)
    try:
        return [
            call
            for finished in _finished(dispatcher, draws)
            for call in enumerate(finished.results, finished.draws.start)
        ]
    finally:
        dispatcher.close()


def gather(simulator: HostSimulator, draws: Draws, observed: Any = None) -> tuple[Any, Layout]:
    """A pytree of arrays with the draws first, and its layout. Rejected draws are NaN.

    The labels are in the order of `observed`, or else of the first result.
    """
    calls, block = _calls(simulator, draws), simulator.block_size
    if not calls:
        raise JabcError(f"The simulator failed at all of {draws}. Mend it, or try others.")
    if observed is None:
        layout = (Layout.of_block if block else Layout)(calls[0][1], "the first result")
    else:
        layout = Layout.of_observed(observed)
    rows: list[int] = []
    parts = []
    for start, result in calls:
        size = min(block or 1, len(draws) - start)
        leaves = layout.arrays(result, (size,) if block else ())
        parts.append(leaves if block else [leaf[None] for leaf in leaves])
        rows += range(start, start + size)

    def filled(column: np.ndarray) -> np.ndarray:
        if len(column) == len(draws):
            return column
        full = np.full((len(draws), *column.shape[1:]), np.nan, np.result_type(column, float))
        full[rows] = column
        return full

    columns = zip(*parts, strict=True)
    return layout.structure.unflatten(
        [filled(np.concatenate(column)) for column in columns]
    ), layout


def returns_labels(simulator: HostSimulator, draws: Draws) -> bool:
    """Asks until one of the draws does not fail. The run that follows counts these calls."""
    dispatcher = Dispatcher(simulator)
    try:
        results = (dispatcher.call(draws.part(row, row + 1)) for row in range(len(draws)))
        result = next((each for each in results if each is not None), None)
    finally:
        dispatcher.close()
        uncounted[simulator] = dispatcher.num_sent
    return result is None or any(map(kind_of, jax.tree.leaves(result)))


def repeats_itself(simulator: HostSimulator, draws: Draws) -> bool:
    """Whether it takes all its randomness from `rng`.

    Both calls are made on one worker, since a generator of its own starts afresh on each.
    """
    timeout = simulator.timeout and 2 * simulator.timeout
    paired = dataclasses.replace(
        simulator, fn=functools.partial(twice, simulator.fn), timeout=timeout
    )
    return all(
        np.array_equal(numbers(one), numbers(other), equal_nan=True)
        for _, pair in _calls(paired, draws)
        for one, other in zip(*map(_leaves, pair), strict=True)
    )


def _leaves(result: Any) -> list[Any]:
    return jax.tree.leaves(Layout(result, "the result").plain)
