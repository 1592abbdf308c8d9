"""A mixture density network: the density of some columns given others, as a Gaussian mixture."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.numerics import rows
from jabc.numerics.networks import network, reduction, training
from jabc.numerics.networks.lattice import FAR, Lattice, log_mass
from jabc.numerics.networks.mixtures import Mixtures
from jabc.numerics.networks.network import product
from jabc.numerics.networks.warp import Warp
from jabc.numerics.ridge import Ridge
from jabc.numerics.rows import Matrix

_MAX_NETWORKS, _MAX_OUTPUTS = 4, 300
# Bounds the log of a component's precision, in the units of the linear fit's residuals.
_MAX_LOG_PRECISION = 8.0
# Beyond this many targets, components have only the correlations of the linear fit's residuals.
_MAX_CORRELATED = 24
_PENALTIES = np.logspace(-7, 3, 21)
# Stronger weight decay holds down the weights that would undo a reduction's small scales.
_DECAY_IF_REDUCED = 3
_NUMBERS_FOR_FRAME, _ROWS_FOR_FRAME = 1e7, 100_000
_PRODUCTS_PER_STEP, _SMALLEST_BATCH = 25_000_000, 16


class Design(NamedTuple):
    """A network's size, and how it is trained."""

    width: int = 64
    depth: int = 3
    max_components: int = 12
    batch_size: int = training.BATCH_SIZE
    decay_factor: float = 1.0
    learning_rate: float = 7e-3


STANDARD = Design()


class Encoder(Protocol):
    """A pytree that maps raw rows to further inputs, by weights that are trained with the rest."""

    @property
    def num_outputs(self) -> int: ...

    @property
    def cost(self) -> int:
        """About how many products one row takes."""

    def initial_weights(self, rng: np.random.Generator) -> Any: ...

    def encode(self, weights: Any, raw: Any) -> Array: ...


class Given(NamedTuple):
    """What a density is conditioned on: a matrix of inputs, and one for its encoder, if any."""

    fixed: Any
    raw: Any = None

    def at(self, index: Any) -> "Given":
        return jax.tree.map(lambda leaf: leaf[index], self)


class Parts(NamedTuple):
    """The network's outputs: a mixture for each row, with precisions UᵀU for triangular U."""

    log_shares: Any
    means: Any
    log_diagonal: Any
    off_diagonal: Any

    @classmethod
    def of(cls, frame: "Frame", weights: Any, inputs: Array, raw: Array | None) -> "Parts":
        dimension = len(frame.intercept)
        if frame.mixing is not None:
            inputs = product(inputs, frame.mixing)
        if frame.encoder is not None:
            inputs = jnp.hstack([inputs, frame.encoder.encode(weights["encoder"], raw)])
        outputs = network.evaluate(weights, inputs)
        outputs = outputs.reshape(len(inputs), -1, _outputs_per_component(dimension))
        logits, means, raw, off = jnp.split(outputs, [1, 1 + dimension, 1 + 2 * dimension], axis=-1)
        log_diagonal = _MAX_LOG_PRECISION * jnp.tanh(raw / _MAX_LOG_PRECISION)
        if frame.lattice is not None and off.size:
            # No column is regressed on a coarse one, so that this can be left out when missing.
            off *= ~frame.lattice.is_coarse[np.triu_indices(dimension, 1)[1]]
        return cls(jax.nn.log_softmax(logits[..., 0]), means, log_diagonal, off)

    def log_terms(self, points: Array, cells: Array | None, lattice: Lattice | None) -> Array:
        """The log of each component's share times its density, at points (n, d).

        `cells` (n, 2 d) has how far each point's cell reaches below it, and then above it.
        """
        dimension, gaps = points.shape[-1], points[:, None] - self.means
        if self.off_diagonal.size:
            first, second = (np.eye(dimension)[each] for each in np.triu_indices(dimension, 1))
            gaps += product(self.off_diagonal * product(gaps, second.T), first)
        precisions = jnp.exp(self.log_diagonal)
        standard = gaps * precisions
        terms = self.log_diagonal - (standard**2 + math.log(2 * math.pi)) / 2
        if cells is None or lattice is None:
            return self.log_shares + terms.sum(axis=-1)
        below, above = (x[:, None, lattice.columns] for x in jnp.split(cells, 2, axis=-1))
        standard, precisions = standard[..., lattice.columns], precisions[..., lattice.columns]
        masses = (above > below) * log_mass(standard, below * precisions, above * precisions)
        terms = jnp.where(is_continuous(cells)[:, None], terms, 0)
        return self.log_shares + terms.sum(axis=-1) + masses.sum(axis=-1)

    def factors(self) -> Array:
        """The triangular factors U of the precisions."""
        dimension = self.means.shape[-1]
        unit = jnp.broadcast_to(jnp.eye(dimension), (*self.means.shape, dimension))
        if self.off_diagonal.size:
            unit = unit.at[..., *np.triu_indices(dimension, 1)].set(self.off_diagonal)
        return jnp.exp(self.log_diagonal)[..., None] * unit


def _outputs_per_component(dimension: int) -> int:
    return 1 + 2 * dimension + (math.comb(dimension, 2) if dimension <= _MAX_CORRELATED else 0)


class Entered(NamedTuple):
    """Rows as a network takes them."""

    inputs: Any
    raw: Any
    points: Any
    cells: Any


def _loss(weights: Any, batch: Entered, frame: "Frame") -> Array:
    parts = Parts.of(frame, weights, batch.inputs, batch.raw)
    return -jax.nn.logsumexp(parts.log_terms(batch.points, batch.cells, frame.lattice), axis=1)


def _whitening(residuals: np.ndarray, importance: np.ndarray, lattice: Lattice | None) -> Any:
    """The matrix, and each column's part of its log determinant."""
    scatter = np.atleast_2d(np.cov(residuals.T, aweights=importance, bias=True))
    if lattice is not None:
        is_fine = ~lattice.is_coarse
        scatter *= np.outer(is_fine, is_fine) | np.eye(len(scatter), dtype=bool)
    values, vectors = np.linalg.eigh(scatter)
    values = np.maximum(values, 1e-8)
    if lattice is None:
        # The symmetric root keeps the axes as near the parameters' own as may be.
        return vectors / np.sqrt(values) @ vectors.T, np.full(
            len(values), -np.log(values).mean() / 2
        )
    # A triangular root takes one column at a time, and so keeps a cell an interval.
    root = np.linalg.cholesky(vectors / values @ vectors.T)
    return root, np.log(np.diag(root))


class Frame(NamedTuple):
    """The preprocessing: it warps inputs and targets, and whitens a linear fit's residuals."""

    given: Warp
    target: Warp
    slopes: Any
    intercept: Any
    whitening: Any
    log_scales: Any
    lattice: Lattice | None = None
    encoder: Encoder | None = None
    mixing: Any = None

    @classmethod
    def of(
        cls,
        given: np.ndarray,
        targets: np.ndarray,
        importance: np.ndarray,
        lattice: Lattice | None = None,
        encoder: Encoder | None = None,
        target: Warp | None = None,
        is_reduced: np.ndarray | None = None,
    ) -> "Frame":
        warps = Warp.of(given), target or Warp.of(targets, prefers_linear=True)
        inputs, points = training.in_batches(_warp, warps, (given, targets))
        inputs, points = inputs.astype(float), points.astype(float)
        ridge = Ridge(inputs, importance / importance.sum())
        intercept, slopes = ridge.solve(points, ridge.gcv(points, _PENALTIES, inflation=1.4)[0])
        residuals = points - inputs @ slopes - intercept
        parts = slopes, intercept, *_whitening(residuals, importance, lattice)
        slopes, intercept, root, logs = (np.asarray(p, jnp.result_type(float)) for p in parts)
        mixing = None
        if is_reduced is not None:
            mixing = reduction.mixing(inputs, points, importance, is_reduced)
        mixing = None if mixing is None else mixing.astype(root.dtype)
        return cls(*warps, slopes, intercept, root, logs, lattice, encoder, mixing)

    def offset(self, inputs: Array) -> Array:
        """The linear fit's prediction of the warped targets."""
        return product(inputs, self.slopes) + self.intercept

    def warped(self, targets: Array) -> tuple[Array, Array | None]:
        """With how far each one's cell reaches below and above it, side by side."""
        if self.lattice is None:
            return self.target.forward(targets), None
        values, *are_open = self.lattice.cells(targets)
        middle, half = self.target.forward(values), self.lattice.steps / 2
        reaches = [
            jnp.where(is_open, sign * FAR, self.target.forward(values + sign * half) - middle)
            for sign, is_open in zip((-1, 1), are_open, strict=True)
        ]
        # Rounding must not give a cell to a continuous value.
        has_cell = (half > 0) | are_open[0] | are_open[1]
        return middle, jnp.concatenate([each * has_cell for each in reaches], axis=-1)

    def enter(self, given: Given, targets: Array) -> Entered:
        inputs, (warped, cells) = self.given.bounded(given.fixed), self.warped(targets)
        points = product(warped - self.offset(inputs), self.whitening)
        cells = None if cells is None else cells * jnp.tile(jnp.exp(self.log_scales), 2)
        return Entered(inputs, given.raw, points, cells)


def is_continuous(cells: Array | None) -> Any:
    return True if cells is None else jnp.less_equal(*jnp.split(cells, 2, axis=-1)[::-1])


def _warp(warps: tuple[Warp, Warp], rows: tuple[Array, Array]) -> tuple[Array, Array]:
    return warps[0].bounded(rows[0]), warps[1].forward(rows[1])


class Conditional(NamedTuple):
    """An ensemble of mixture density networks. Its methods take and return NumPy arrays."""

    frame: Frame
    networks: tuple[Any, ...]

    @property
    def num_components(self) -> int:
        size = _outputs_per_component(len(self.frame.intercept))
        return sum(len(each["exit_bias"]) // size for each in self.networks)

    def members(self) -> list["Conditional"]:
        """Each network on its own. They were trained independently, on the same rows."""
        return [self._replace(networks=(each,)) for each in self.networks]

    def sharpened(self, log_factor: float) -> "Conditional":
        """With every component narrower by about that factor."""
        size = len(self.frame.intercept)
        places = np.arange(_outputs_per_component(size))
        shifts = log_factor * ((places > size) & (places <= 2 * size))
        biases = [each["exit_bias"] for each in self.networks]
        biases = [(x + np.resize(shifts, x.shape)).astype(x.dtype) for x in biases]
        pairs = zip(self.networks, biases, strict=True)
        return self._replace(networks=tuple(own | {"exit_bias": new} for own, new in pairs))

    def joined(self, other: "Conditional") -> "Conditional":
        """With the networks of another fit in the same frame."""
        return self._replace(networks=self.networks + other.networks)

    def log_prob(self, given: Given, targets: np.ndarray) -> np.ndarray:
        found = [
            training.in_batches(log_prob, (self.frame, weights), (given, targets)).astype(float)
            for weights in self.networks
        ]
        return np.logaddexp.reduce(found) - math.log(len(found))

    def sample(self, rng: np.random.Generator, given: np.ndarray) -> np.ndarray:
        """One draw for each row of inputs. Discrete values are not yet snapped to their cells."""
        size, real = len(self.frame.intercept), jnp.result_type(float)
        noise = rng.random(len(given), real), rng.standard_normal((len(given), size), real)
        found, owners = np.empty_like(noise[1]), rng.integers(len(self.networks), size=len(given))
        for index, weights in enumerate(self.networks):
            if (is_own := owners == index).any():
                batch = tuple(each[is_own] for each in (given, *noise))
                found[is_own] = training.in_batches(_draw, (self.frame, weights), batch)
        return found

    def mixtures(self, given: Given) -> Mixtures:
        found = [training.in_batches(_parts, (self.frame, each), given) for each in self.networks]
        log_shares, means, factors = (
            np.hstack([each[index] for each in found], dtype=float) for index in range(3)
        )
        whitening = self.frame.whitening.astype(float)
        return Mixtures(
            self.frame.target,
            log_shares - math.log(len(found)),
            found[0][3][:, None] + means @ np.linalg.inv(whitening),
            factors @ whitening.T,
        )


def log_prob(constants: tuple[Frame, Any], batch: tuple[Given, Array]) -> Array:
    """Of one network, in JAX."""
    frame, weights = constants
    entered = frame.enter(*batch)
    log_slopes = (frame.log_scales + frame.target.log_slopes(batch[1])) * is_continuous(
        entered.cells
    )
    return log_slopes.sum(axis=-1) - _loss(weights, entered, frame)


def _draw(constants: tuple[Frame, Any], batch: tuple[Array, Array, Array]) -> Array:
    (frame, weights), (given, chances, normals) = constants, batch
    inputs = frame.given.bounded(given)
    parts = Parts.of(frame, weights, inputs, None)
    chosen = jnp.sum(chances[:, None] > jnp.cumsum(jnp.exp(parts.log_shares), 1)[:, :-1], axis=1)
    part = Parts(*(each[jnp.arange(len(given)), chosen] for each in parts))
    gaps = network.solve_upper(part.factors(), normals[..., None])[..., 0]
    residuals = product(part.means + gaps, jnp.linalg.inv(frame.whitening))
    return frame.target.inverse(frame.offset(inputs) + residuals)


def _parts(constants: tuple[Frame, Any], given: Given) -> tuple[Array, ...]:
    frame, weights = constants
    inputs = frame.given.bounded(given.fixed)
    parts = Parts.of(frame, weights, inputs, given.raw)
    return parts.log_shares, parts.means, parts.factors(), frame.offset(inputs)


def _initial_weights(rng: np.random.Generator, frame: Frame, design: Design) -> Any:
    (num_inputs, dimension), encoder = frame.slopes.shape, frame.encoder
    each = _outputs_per_component(dimension)
    count = int(np.clip(_MAX_OUTPUTS // each, 2, design.max_components))
    num_inputs += encoder.num_outputs if encoder else 0
    weights = network.initial_weights(rng, num_inputs, count * each, design.width, design.depth)
    # Components that began alike would stay alike.
    biases, spread = weights["exit_bias"].reshape(count, each), min(0.4, 0.8 / dimension**0.5)
    biases[:, 1 : 1 + dimension] = rng.normal(0, spread, (count, dimension))
    biases[:, 1 + dimension : 1 + 2 * dimension] = rng.normal(spread**2 / 2, spread / 4, (count, 1))
    return weights | ({"encoder": encoder.initial_weights(rng)} if encoder else {})


def _enter(frame: Frame, batch: tuple[Array, Array]) -> Entered:
    return frame.enter(Given(batch[0]), batch[1])


def _entered(frame: Frame, given: Given, targets: Matrix) -> Entered:
    """Each part is streamed if it is large."""

    def part(name: str) -> Matrix:
        def read(index: np.ndarray) -> np.ndarray:
            found = training.in_batches(_enter, frame, (given.fixed[index], targets[index]))
            return getattr(found, name)

        return rows.matrix_of(read, len(targets), given.fixed.shape[1] + targets.shape[1])

    return Entered(part("inputs"), given.raw, part("points"), frame.lattice and part("cells"))


def _effort(encoder: Encoder | None, size: int, max_steps: int) -> tuple[int, int]:
    """The batch size and the steps. A costly encoder gets less of both, so that it ends in time."""
    cost = encoder.cost if encoder else 0
    while size > _SMALLEST_BATCH and size * cost > _PRODUCTS_PER_STEP:
        size //= 2
    return size, int(max_steps * np.clip(_PRODUCTS_PER_STEP / max(size * cost, 1), 0.2, 1))


def fit(
    rng: np.random.Generator,
    given: Given,
    targets: Matrix,
    importance: np.ndarray,
    is_held_out: np.ndarray,
    *,
    max_steps: int,
    frame: Frame | None = None,
    encoder: Encoder | None = None,
    target: Warp | None = None,
    is_reduced: np.ndarray | None = None,
    may_be_discrete: bool = False,
    fewest: int = 1,
    design: Design = STANDARD,
) -> Conditional:
    """Train an ensemble for the density of `targets` given `given`, in about `max_steps` steps.

    With few rows a network stops early and is noisy, so the steps that are left train more.
    With the `frame` of an earlier fit, the two can be joined. `target` fixes the targets' warp.
    `is_reduced` marks inputs that tell of the targets only through their means.
    There are at least `fewest` networks, each of which may take its share of the steps.
    """
    real = jnp.result_type(float)
    if frame is None:
        width = given.fixed.shape[1]
        count = min(_ROWS_FOR_FRAME, _NUMBERS_FOR_FRAME / (width + targets.shape[1]))
        some = rows.thinned(given.fixed, width * max(count, 4 * width))
        some = some[~is_held_out[some]]
        pair = given.fixed[some].astype(real), targets[some].astype(real)
        lattice = Lattice.of(pair[1]) if may_be_discrete else None
        frame = Frame.of(*pair, importance[some], lattice, encoder, target, is_reduced)
    examples = _entered(frame, given, targets), importance, is_held_out
    batch_size, max_steps = _effort(frame.encoder, design.batch_size, max_steps)
    options: Any = {"constants": (jax.device_put(frame),), "batch_size": batch_size}
    options["learning_rate"] = design.learning_rate
    options["decay_factor"] = design.decay_factor if frame.mixing is None else _DECAY_IF_REDUCED
    fits: list[training.Trained] = []
    while len(fits) < fewest or (
        len(fits) < _MAX_NETWORKS and max_steps >= fits[0].num_steps and not training.is_overdue()
    ):
        weights = _initial_weights(rng, frame, design)
        steps = max_steps // max(fewest - len(fits), 1)
        fits.append(training.train(rng, _loss, weights, *examples, steps, **options))
        max_steps -= fits[-1].num_steps
    return Conditional(frame, tuple(each.weights for each in fits))
