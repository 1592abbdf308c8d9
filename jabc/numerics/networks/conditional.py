"""A mixture density network: the density of some columns given others, as a Gaussian mixture."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.numerics.networks import network, training
from jabc.numerics.networks.network import product
from jabc.numerics.networks.warp import Warp
from jabc.numerics.ridge import Ridge

_WIDTH, _DEPTH, _MAX_NETWORKS = 64, 3, 4
_MAX_COMPONENTS, _MAX_OUTPUTS = 12, 300
# Bounds the log of a component's precision, in the units of the linear fit's residuals.
_MAX_LOG_PRECISION = 8.0
# Beyond this many targets, components have only the correlations of the linear fit's residuals.
_MAX_CORRELATED = 24
_PENALTIES = np.logspace(-7, 3, 21)
_ROWS_PER_BLOCK = 2048
# Below this discrepancy, a draw's data count as equal to the observed ones.
_SAME = 1e-6


class Parts(NamedTuple):
    """The network's outputs: a mixture for each row, with precisions UᵀU for triangular U."""

    log_shares: Any
    means: Any
    log_diagonal: Any
    off_diagonal: Any

    @classmethod
    def of(cls, weights: Any, inputs: Array, dimension: int) -> "Parts":
        outputs = network.evaluate(weights, inputs)
        outputs = outputs.reshape(len(inputs), -1, _outputs_per_component(dimension))
        logits, means, raw, off = jnp.split(outputs, [1, 1 + dimension, 1 + 2 * dimension], axis=-1)
        log_diagonal = _MAX_LOG_PRECISION * jnp.tanh(raw / _MAX_LOG_PRECISION)
        return cls(jax.nn.log_softmax(logits[..., 0]), means, log_diagonal, off)

    def log_terms(self, points: Array) -> Array:
        """The log of each component's share times its density, at points (n, d)."""
        dimension, gaps = points.shape[-1], points[:, None] - self.means
        if self.off_diagonal.size:
            rows, columns = (np.eye(dimension)[each] for each in np.triu_indices(dimension, 1))
            gaps += product(self.off_diagonal * product(gaps, columns.T), rows)
        terms = self.log_diagonal - (gaps * jnp.exp(self.log_diagonal)) ** 2 / 2
        return self.log_shares + terms.sum(axis=-1) - dimension / 2 * math.log(2 * math.pi)

    def factors(self) -> np.ndarray:
        """The triangular factors U of the precisions, in NumPy."""
        dimension = self.means.shape[-1]
        unit = np.broadcast_to(np.eye(dimension), (*self.means.shape, dimension)).copy()
        if self.off_diagonal.size:
            unit[..., *np.triu_indices(dimension, 1)] = self.off_diagonal
        return np.exp(self.log_diagonal)[..., None] * unit


def _outputs_per_component(dimension: int) -> int:
    return 1 + 2 * dimension + (math.comb(dimension, 2) if dimension <= _MAX_CORRELATED else 0)


def _loss(weights: Any, batch: tuple[Array, Array]) -> Array:
    inputs, points = batch
    return -jax.nn.logsumexp(Parts.of(weights, inputs, points.shape[1]).log_terms(points), axis=1)


class Frame(NamedTuple):
    """The preprocessing: it warps inputs and targets, and whitens a linear fit's residuals."""

    given: Warp
    target: Warp
    slopes: Any
    intercept: Any
    whitening: Any
    log_volume: Any

    @classmethod
    def of(cls, given: np.ndarray, targets: np.ndarray, importance: np.ndarray) -> "Frame":
        warps = Warp.of(given), Warp.of(targets, prefers_linear=True)
        inputs, points = training.in_batches(_warp, warps, (given, targets))
        inputs, points = inputs.astype(float), points.astype(float)
        ridge = Ridge(inputs, importance / importance.sum())
        intercept, slopes = ridge.solve(points, ridge.gcv(points, _PENALTIES, inflation=1.4)[0])
        residuals = points - inputs @ slopes - intercept
        scatter = np.atleast_2d(np.cov(residuals.T, aweights=importance, bias=True))
        values, vectors = np.linalg.eigh(scatter)
        values = np.maximum(values, 1e-8)
        # The symmetric root keeps the axes as near the parameters' own as may be.
        parts = slopes, intercept, vectors / np.sqrt(values) @ vectors.T, -np.log(values).sum() / 2
        return cls(*warps, *(np.asarray(each, jnp.result_type(float)) for each in parts))

    def offset(self, inputs: Array) -> Array:
        """The linear fit's prediction of the warped targets."""
        return product(inputs, self.slopes) + self.intercept

    def enter(self, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        """The network's inputs and targets, for rows (given, targets)."""
        inputs = self.given.bounded(rows[0])
        return inputs, product(self.target.forward(rows[1]) - self.offset(inputs), self.whitening)


def _warp(warps: tuple[Warp, Warp], rows: tuple[Array, Array]) -> tuple[Array, Array]:
    return warps[0].bounded(rows[0]), warps[1].forward(rows[1])


class Conditional(NamedTuple):
    """An ensemble of mixture density networks. Its methods take and return NumPy arrays."""

    frame: Frame
    networks: tuple[Any, ...]

    def members(self) -> list["Conditional"]:
        """Each network on its own. They were trained independently, on the same rows."""
        return [self._replace(networks=(each,)) for each in self.networks]

    def joined(self, other: "Conditional") -> "Conditional":
        """With the networks of another fit in the same frame."""
        return self._replace(networks=self.networks + other.networks)

    def log_prob(self, given: np.ndarray, targets: np.ndarray) -> np.ndarray:
        found = [
            training.in_batches(_log_prob, (self.frame, weights), (given, targets)).astype(float)
            for weights in self.networks
        ]
        return np.logaddexp.reduce(found) - math.log(len(found))

    def mixtures(self, given: np.ndarray) -> "Mixtures":
        found = [training.in_batches(_parts, (self.frame, each), given) for each in self.networks]
        parts = jax.tree.map(lambda *each: np.hstack(each, dtype=float), *(f[0] for f in found))
        whitening = self.frame.whitening.astype(float)
        return Mixtures(
            self.frame.target,
            parts.log_shares - math.log(len(found)),
            found[0][1][:, None] + parts.means @ np.linalg.inv(whitening),
            parts.factors() @ whitening,
        )


def _log_prob(constants: tuple[Frame, Any], rows: tuple[Array, Array]) -> Array:
    frame, weights = constants
    return frame.log_volume + frame.target.log_jacobian(rows[1]) - _loss(weights, frame.enter(rows))


def _parts(constants: tuple[Frame, Any], given: Array) -> tuple[Parts, Array]:
    frame, weights = constants
    inputs = frame.given.bounded(given)
    return Parts.of(weights, inputs, len(frame.intercept)), frame.offset(inputs)


class Mixtures(NamedTuple):
    """A mixture for each of n cases, in float64. Points are (n, m, d): m for each case."""

    warp: Warp
    # (n, K), (n, K, d), and the roots of the precisions, (n, K, d, d), all on the warped scale.
    log_shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def widened(self, factor: float) -> "Mixtures":
        return self._replace(roots=self.roots / factor)

    def discrepancy(self, goal: "Mixtures") -> np.ndarray:
        """How far each case's mixture is from the one case of `goal`, component by component."""
        shifts = np.einsum("kij,nkj->nki", goal.roots[0], self.means - goal.means)
        stretches = np.linalg.slogdet(self.roots)[1] - np.linalg.slogdet(goal.roots)[1]
        log_factors = goal.log_shares - self.log_shares
        gaps = np.sum(shifts**2, axis=2) + np.abs(log_factors) + np.abs(stretches)
        return gaps @ np.exp(goal.log_shares[0])

    def standardise(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points in each component's units (n, K, m, d), and its weighted log density there."""
        warp, dimension = self.warp, points.shape[-1]
        ratios = (points - warp.centre) / warp.knee
        warped = (np.arcsinh(ratios) - warp.mean) / warp.spread
        stretch = np.log(np.hypot(1, ratios) * warp.knee * warp.spread).sum(axis=-1)
        standard = (warped[:, None] - self.means[:, :, None]) @ self.roots.mT
        heights = self.log_shares + np.linalg.slogdet(self.roots)[1]
        squares = np.einsum("...d,...d", standard, standard) + dimension * math.log(2 * math.pi)
        return standard, heights[..., None] - squares / 2 - stretch[:, None]

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        terms = self.standardise(points)[1]
        largest = terms.max(axis=1)
        return largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))

    def place(self, components: np.ndarray, standard: np.ndarray) -> np.ndarray:
        """Map standard normal points to draws, each of the component given for it."""
        warped, factors = np.empty_like(standard), np.linalg.inv(self.roots)
        for k in range(self.means.shape[1]):
            own = self.means[:, k, None] + standard @ factors[:, k].mT
            np.copyto(warped, own, where=(components == k)[..., None])
        bent = np.clip(warped * self.warp.spread + self.warp.mean, -60, 60)
        return self.warp.centre + self.warp.knee * np.sinh(bent)

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        count, _, dimension = self.means.shape
        edges = np.cumsum(np.exp(self.log_shares), axis=1)[:, :-1, None]
        components = np.sum(rng.random((count, 1, size)) > edges, axis=1)
        return self.place(components, rng.standard_normal((count, size, dimension)))


def _initial_weights(rng: np.random.Generator, num_inputs: int, dimension: int) -> Any:
    each = _outputs_per_component(dimension)
    count = int(np.clip(_MAX_OUTPUTS // each, 2, _MAX_COMPONENTS))
    weights = network.initial_weights(rng, num_inputs, count * each, _WIDTH, _DEPTH)
    # Components that began alike would stay alike.
    biases, spread = weights["exit_bias"].reshape(count, each), min(0.4, 0.8 / dimension**0.5)
    biases[:, 1 : 1 + dimension] = rng.normal(0, spread, (count, dimension))
    biases[:, 1 + dimension : 1 + 2 * dimension] = rng.normal(spread**2 / 2, spread / 4, (count, 1))
    return weights


def fit(
    rng: np.random.Generator,
    given: np.ndarray,
    targets: np.ndarray,
    importance: np.ndarray,
    is_held_out: np.ndarray,
    *,
    max_steps: int,
    frame: Frame | None = None,
) -> Conditional:
    """Train an ensemble for the density of `targets` given `given`, in about `max_steps` steps.

    With few rows a network stops early and is noisy, so the steps that are left train more.
    With the `frame` of an earlier fit, the two can be joined.
    """
    given, targets = (each.astype(jnp.result_type(float)) for each in (given, targets))
    frame = frame or Frame.of(given[~is_held_out], targets[~is_held_out], importance[~is_held_out])
    rows = training.in_batches(Frame.enter, frame, (given, targets))
    fits: list[training.Trained] = []
    while not fits or (len(fits) < _MAX_NETWORKS and max_steps >= fits[0].num_steps):
        weights = _initial_weights(rng, given.shape[1], targets.shape[1])
        fits.append(training.train(rng, _loss, weights, rows, importance, is_held_out, max_steps))
        max_steps -= fits[-1].num_steps
    return Conditional(frame, tuple(each.weights for each in fits))


def transport(
    rng: np.random.Generator,
    density: Conditional,
    given: np.ndarray,
    targets: np.ndarray,
    observed: np.ndarray,
    is_held_out: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move each target from the density at its own data to the density at the observed data.

    A draw keeps its component, and its place within it. So modes stay apart, what the mixture
    misses of their shapes stays in the draws, and an exact match does not move.

    Returns:
        The moved targets, factors for their weights, and the discrepancy between each one's
        mixture and that at the observed data.
    """
    goal, parts = density.mixtures(observed[None]), []
    for block in np.array_split(np.arange(len(given)), len(given) // _ROWS_PER_BLOCK + 1):
        own, rows = density.mixtures(given[block]), np.arange(len(block))
        standard, log_terms = own.standardise(targets[block, None].astype(float))
        chosen = np.argmax(log_terms[..., 0] + rng.gumbel(size=own.log_shares.shape), axis=1)
        factors = np.exp((goal.log_shares - own.log_shares)[rows, chosen])
        parts.append((chosen, standard[rows, chosen, 0], factors, own.discrepancy(goal)))
    chosen, standard, factors, gaps = map(np.concatenate, zip(*parts, strict=True))
    # The rows that the density was fitted to lie closer to it than new ones do.
    sizes = np.minimum(np.abs(standard), 4).mean(axis=1)
    fresh, seen = sizes[is_held_out], sizes[~is_held_out]
    if fresh.mean() - seen.mean() > fresh.std() / len(fresh) ** 0.5:
        standard[~is_held_out & (gaps > _SAME)] *= fresh.mean() / seen.mean()
    moved = goal.place(chosen[None], standard[None])[0]
    # No one draw, from a component that was rare at its own data, may outweigh the rest.
    return moved, np.minimum(factors, factors.mean() * len(factors) ** 0.5), gaps
