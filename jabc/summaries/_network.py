"""A small network that learns the posterior's means and second moments.

It corrects a linear regression, and is trained as a Gaussian density: with r the parameters less
their means, each element of r + L r is normal with its own spread, where L is strictly lower
triangular. The means, the log spreads and L may depend on the data; those that do are the summary.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.adjustments._ridge import canonical_axes, is_gain, whitening
from jabc.core.errors import JabcError
from jabc.core.learners import Fitted
from jabc.learning import network, training
from jabc.summaries import _inputs, _lines, _pooling
from jabc.summaries._inputs import FINEST_UNIT, LEAST_SCORE

_WIDTH, _DEPTH, _MAX_STEPS = 48, 2, 3000
_HELD_OUT_EVERY = 5
# With more parameters, only neighbours are coupled: L is a band.
_MAX_COUPLINGS = 66
_LOG_SPREAD_LIMIT = 9.0


class _Rows(NamedTuple):
    """`points` is None unless the data are exchangeable."""

    inputs: Any
    points: _pooling.Points | None
    targets: Any = None


@dataclass(frozen=True, kw_only=True)
class Network(_inputs.Learned):
    """Posterior means and second moments from a small network, stopped by held-out simulations.

    A unit of the summary is about one posterior standard deviation. An output that does no better
    than a constant on the held-out simulations is zero.

    Args:
        features: Reduces raw data to what the network sees. By default, all of it.
        num_simulations: Made for each fit. A fifth are held out.
        max_fits: `pmc` fits again whenever the population has halved in width, so often at most.
        exchangeable: The features are a sample whose order means nothing: of shape (points,) or
            (points, dimensions), or a pair (values, mask), whose count is then used too.
    """

    num_simulations: int = 5000
    exchangeable: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exchangeable, bool):
            raise JabcError(f"exchangeable must be True or False, not {self.exchangeable!r}.")

    def fit(self, key: Array, parameters: np.ndarray, data: Any) -> Fitted:
        rng, size = np.random.default_rng(np.asarray(jax.random.bits(key, (4,)))), len(parameters)
        targets = _inputs.standardised(_inputs.scaling_of(parameters), parameters)
        scalings, rows = self._prepare(rng, data)
        slopes, white, leftovers = _linear_start(rows.inputs.astype(float), targets)
        is_held_out = np.arange(size) % _HELD_OUT_EVERY == 0
        points = rows.points and _pooling.thinned(rng, rows.points)
        weights = training.train(
            rng,
            _loss,
            _initial_weights(rng, rows, targets.shape[1]),
            _Rows(rows.inputs, points, leftovers.astype(rows.inputs.dtype)),
            max_steps=_MAX_STEPS,
            is_held_out=is_held_out,
        ).weights
        outputs = training.in_batches(_outputs, weights, rows, _pooling.BATCH_SIZE).astype(float)
        errors = leftovers - outputs[:, : targets.shape[1]]
        axes = _mean_axes(targets @ white, errors, is_held_out)
        factors = _moment_factors(outputs[is_held_out], leftovers[is_held_out])
        if not (axes.any() or factors.any()):
            self._warn_of_nothing_learned(size, "Try other features, or more num_simulations.")
        return scalings | weights | {"slopes": slopes, "axes": axes, "factors": factors}

    def apply(self, fitted: Fitted, data: Any) -> Array:
        if self.exchangeable:
            inputs, points = _pooling.describe(_inputs.part("point", fitted), data)
        else:
            inputs, points = _inputs.flatten(data), None
        inputs = _inputs.standardise(_inputs.part("input", fitted), inputs)
        means, moments = jnp.split(_outputs(fitted, _Rows(inputs, points)), [len(fitted["axes"])])
        means += network.product(inputs, fitted["slopes"])
        return jnp.append(network.product(means, fitted["axes"]), moments * fitted["factors"])

    def _prepare(self, rng: np.random.Generator, data: Any) -> tuple[dict[str, Any], _Rows]:
        if self.exchangeable:
            of_points = _pooling.scaling_of(rng, data)
            table, points = training.in_batches(_describe, of_points, data, _pooling.BATCH_SIZE)
        else:
            of_points, table, points = {}, _inputs.as_table(data), None
        scaling = _inputs.scaling_of(table)
        inputs = _inputs.standardised(scaling, table).astype(jnp.result_type(float))
        scalings = _inputs.under("point", of_points) | _inputs.under("input", scaling)
        return scalings, _Rows(inputs, points)


_describe = jax.vmap(_pooling.describe, (None, 0))


def _linear_start(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """A regression's slopes, a matrix that whitens its left-out residuals, and those, whitened.

    The network learns only what is left, so it need not find a narrow posterior by small steps.
    """
    axes, line = _lines.best_fit(inputs, targets, [np.ones(inputs.shape[1], bool)])
    back = np.linalg.inv(axes)
    white = whitening(line.residuals @ back, np.full(len(inputs), 1 / len(inputs)))
    return line.slopes @ back @ white, white, line.residuals @ back @ white


def _couplings(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of L."""
    later, earlier = np.tril_indices(size, -1)
    nearest = np.argsort(later - earlier, kind="stable")[: max(_MAX_COUPLINGS, size - 1)]
    return later[nearest], earlier[nearest]


def _initial_weights(rng: np.random.Generator, rows: _Rows, size: int) -> dict[str, Any]:
    num_inputs, weights = rows.inputs.shape[1], {}
    if rows.points is not None:
        num_inputs += _pooling.WIDTH
        weights = _inputs.under("pool", _pooling.initial_weights(rng, rows.points.values.shape[-1]))
    num_outputs = 2 * size + len(_couplings(size)[0])
    head = network.initial_weights(rng, num_inputs, num_outputs, _WIDTH, _DEPTH)
    return weights | _inputs.under("network", head)


def _outputs(weights: Fitted, rows: _Rows) -> Array:
    """The means, the log spreads and the couplings, on the last axis."""
    inputs = rows.inputs
    if rows.points is not None:
        pooled = _pooling.pool(_inputs.part("pool", weights), rows.points)
        inputs = jnp.concatenate([inputs, pooled], axis=-1)
    return network.evaluate(_inputs.part("network", weights), inputs)


def _innovations(outputs: Any, targets: Any, xp: Any) -> tuple[Any, Any, Any]:
    """r, r + L r and the log spreads. `xp` is NumPy, or JAX's."""
    size = targets.shape[1]
    later, earlier = _couplings(size)
    residuals = targets - outputs[:, :size]
    terms = outputs[:, 2 * size :] * residuals[:, earlier]
    log_spreads = xp.clip(outputs[:, size : 2 * size], -_LOG_SPREAD_LIMIT, _LOG_SPREAD_LIMIT)
    return residuals, residuals + terms @ np.eye(size, dtype=outputs.dtype)[later], log_spreads


def _loss(weights: Fitted, rows: _Rows) -> Array:
    _, innovations, log_spreads = _innovations(_outputs(weights, rows), rows.targets, jnp)
    return jnp.sum(0.5 * (innovations * jnp.exp(-log_spreads)) ** 2 + log_spreads, axis=1)


def _mean_axes(targets: np.ndarray, errors: np.ndarray, is_held_out: np.ndarray) -> np.ndarray:
    """Takes the means to units of their held-out error, or to zero where they predict nothing."""
    weights = np.full(len(targets), 1 / len(targets))
    white = whitening(targets, weights)
    axes = canonical_axes(white, errors @ white, weights)
    left, plain = (
        (each[is_held_out] @ axes) ** 2 for each in (errors, targets - weights @ targets)
    )
    is_used = is_gain(plain - left, np.full(len(left), 1 / len(left)), LEAST_SCORE)
    return axes * is_used / np.maximum(np.sqrt(left.mean(axis=0)), FINEST_UNIT)


def _moment_factors(outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Likewise for the log spreads and the couplings, from the held-out rows alone.

    The unit of each is the scatter of what single rows would correct it by. That is about one for
    a normal posterior, where it adds little to the means, and small for two narrow modes.
    """
    size, weights = targets.shape[1], np.full(len(targets), 1 / len(targets))
    later, earlier = _couplings(size)
    residuals, innovations, log_spreads = _innovations(outputs, targets, np)
    couplings, spreads = outputs[:, 2 * size :], np.exp(log_spreads)
    squares = (innovations / spreads) ** 2
    # Each is judged against the best constant in its place.
    constant = np.maximum(np.mean(innovations**2, axis=0), 1e-30)
    spread_gains = (innovations**2 / constant + np.log(constant)) - (squares + 2 * log_spreads)
    own, leverage = (
        each / spreads[:, later] for each in (innovations[:, later], residuals[:, earlier])
    )
    without = own - couplings * leverage
    slopes = (without * leverage).sum(axis=0) / np.maximum((leverage**2).sum(axis=0), 1e-30)
    coupling_gains = (without - slopes * leverage) ** 2 - own**2
    is_used = is_gain(np.hstack([spread_gains, coupling_gains]), weights, LEAST_SCORE)
    quartiles = np.quantile(np.log(squares + 1e-30) / 2, [0.25, 0.75], axis=0)
    spread_units = (quartiles[1] - quartiles[0]) / 1.349
    coupling_units = 1 / np.maximum(np.sqrt(np.mean(leverage**2, axis=0)), 1e-30)
    return is_used / np.maximum(np.append(spread_units, coupling_units), FINEST_UNIT)
