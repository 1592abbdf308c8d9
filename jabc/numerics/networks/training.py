"""Minibatch training with early stopping. It compiles once, however many rows there are."""

import contextlib
import contextvars
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.compilation.cache import jit
from jabc.numerics import resampling

# The loss of each row, from the weights, a batch and any constants. It must be hashable.
Loss = Callable[..., Array]

BATCH_SIZE = 256
_STEPS_PER_CALL = 25
LEARNING_RATE, _WARM_UP_STEPS = 4e-3, 100
# Weight decay forgets in this many passes over the rows, and so is stronger where they are few.
_PASSES_REMEMBERED, _MAX_DECAY = 15, 2.0
# Steps without a gain before the rate is lowered: at least this many, and three passes.
_PATIENCE, _MAX_SLOWDOWNS = 250, 2
_MAX_HELD_OUT = 4096
_NUMBERS_PER_BATCH = 2**21
# No deadline ends a training before so many steps.
_FEWEST_STEPS = 600
_deadline = contextvars.ContextVar("deadline", default=math.inf)


class Trained(NamedTuple):
    weights: Any
    held_out_loss: float
    # All the steps that were taken, including those after the best.
    num_steps: int


def held_out(size: int) -> np.ndarray:
    """Which of `size` independent rows to keep out of training: every tenth, up to a limit."""
    return np.arange(size) % max(10, size // _MAX_HELD_OUT) == 0


@contextlib.contextmanager
def ending_at(deadline: float) -> Iterator[None]:
    """Training within is cut short once `time.monotonic()` passes the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_overdue() -> bool:
    return time.monotonic() > _deadline.get()


def _optimiser() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))


@jit
def _start(weights: Any) -> Any:
    return weights, weights, _optimiser().init(weights)


@functools.partial(jit, static_argnums=0)
def _descend(loss: Loss, state: Any, batches: Any, settings: Array, constants: Any) -> Any:
    """Take an AdamW step on each batch. The state is (weights, their moving average, moments)."""
    (weights, average, moments), (rate, decay, memory) = state, settings

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        weights, moments = carry
        gradients = jax.grad(lambda each: loss(each, batch, *constants).mean())(weights)
        gradients = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), gradients)
        updates, moments = _optimiser().update(gradients, moments, weights)
        weights = jax.tree.map(lambda w, update: w - rate * (update + decay * w), weights, updates)
        return (weights, moments), None

    weights, moments = jax.lax.scan(step, (weights, moments), batches)[0]
    average = jax.tree.map(lambda old, new: memory * old + (1 - memory) * new, average, weights)
    return weights, average, moments


@functools.partial(jit, static_argnums=0)
def _apply(function: Callable[..., Any], constants: Any, batch: Any) -> Any:
    return function(constants, batch)


def in_batches(
    function: Callable[..., Any], constants: Any, rows: Any, batch_size: int = 4 * BATCH_SIZE
) -> Any:
    """`function(constants, rows)` in NumPy, compiled for one size of batch, however many rows."""
    leaves = jax.tree.leaves(rows)
    size, width = len(leaves[0]), sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    batch_size = min(batch_size, max(_NUMBERS_PER_BATCH // max(width, 1), 1))
    constants, parts = jax.device_put(constants), []
    if not size:
        # So that the result has its shape.
        rows = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape[1:]), leaf.dtype), rows)
    for start in range(0, max(size, 1), batch_size):
        index = np.minimum(np.arange(start, start + batch_size), max(size - 1, 0))
        parts.append(_apply(function, constants, _take(rows, index)))
    return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)


def _take(rows: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], rows)


@jax.tree_util.register_static
class _Static(NamedTuple):
    loss: Loss


def _losses(constants: tuple[_Static, Any, Any], batch: Any) -> Array:
    return constants[0].loss(constants[1], batch, *constants[2])


def train(
    rng: np.random.Generator,
    loss: Loss,
    weights: Any,
    rows: Any,
    importance: np.ndarray,
    is_held_out: np.ndarray,
    max_steps: int,
    *,
    constants: tuple[Any, ...] = (),
    batch_size: int = BATCH_SIZE,
    learning_rate: float = LEARNING_RATE,
    decay_factor: float = 1,
) -> Trained:
    """Train a network, and return the weights that did best on the held-out rows.

    `rows` is a tree of matrices, whose rows are drawn in proportion to their `importance`. The
    initial weights are returned if no later ones beat them. If no row is held out, it takes all the
    steps.
    """
    size = len(jax.tree.leaves(rows)[0])
    tests = np.flatnonzero(is_held_out)
    # A test may cost about as much as the steps before it.
    tests = tests[:: len(tests) // (40 * batch_size) + 1]
    tests, test_shares = _take(rows, tests), importance[tests]

    def score(candidate: Any) -> float:
        if not len(test_shares):
            return 0.0
        losses = in_batches(_losses, (_Static(loss), candidate, constants), tests, batch_size)
        losses = losses.astype(float)
        # One wild row must not decide when to stop.
        ceiling = np.nanquantile(losses, 0.9) + 50 if np.isfinite(losses).any() else math.inf
        return float(np.average(np.fmin(losses, ceiling), weights=test_shares))

    chances = importance * ~is_held_out
    # About one pass over the rows between tests.
    num_calls = int(np.clip(size / (batch_size * _STEPS_PER_CALL), 1, 10))
    patience = max(_PATIENCE, 3 * size / batch_size)
    decay = min(decay_factor * batch_size / (learning_rate * _PASSES_REMEMBERED * size), _MAX_DECAY)
    state, best = _start(weights), Trained(weights, score(weights), 0)
    step = last_change = num_slowdowns = 0
    while step < max_steps and num_slowdowns <= _MAX_SLOWDOWNS:
        # Systematic resampling uses the rows more evenly than independent draws would.
        drawn = resampling.resample(rng, chances, num_calls * _STEPS_PER_CALL * batch_size)
        for index in drawn.reshape(num_calls, _STEPS_PER_CALL, batch_size):
            step += _STEPS_PER_CALL
            rate = learning_rate * min(step / _WARM_UP_STEPS, 1, 1.5 * (1.01 - step / max_steps))
            rate = max(rate, 0) * 0.3**num_slowdowns
            memory = min(step / (step + 250), 0.9)
            settings = np.array([rate, decay, memory], jnp.result_type(float))
            state = _descend(loss, state, _take(rows, index), settings, constants)
        if (found := score(state[1])) <= best.held_out_loss:
            best, last_change = Trained(state[1], found, step), step
        elif step - last_change >= patience:
            num_slowdowns, last_change = num_slowdowns + 1, step
        if step >= _FEWEST_STEPS and is_overdue():
            break
    return best._replace(weights=jax.tree.map(np.asarray, best.weights), num_steps=step)
