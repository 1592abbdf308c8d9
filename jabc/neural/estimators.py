"""The neural posterior estimate (NPE) and likelihood estimate (NLE), and the data's embedding.

A plain network learns little from a long sample or series. So the NPE is given the data's numbers,
general statistics of them, or both, whichever does best on held-out simulations.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jabc._util.arguments import standard_promotion
from jabc.core.measure import Arrangement
from jabc.neural.proposal import TrainingSet
from jabc.numerics.networks import conditional
from jabc.numerics.networks.conditional import Conditional, Frame, Mixtures

_SHORTEST, _MAX_COLUMNS, _NUM_LAGS = 16, 8, 5
_LEVELS = np.array([0, 0.02, 0.06, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.94, 0.98, 1])
_NUMBERS_PER_BLOCK = 2**21
ROUGH_STEPS, FINAL_STEPS = 1200, 12_000
# The density of more numbers than this is learned too poorly to help.
_MAX_LIKELIHOOD_COLUMNS = 128
# The nle is that of the simulations that succeed, and lacks their chance of doing so.
_MAX_FAILED_SHARE = 0.01
# In nats: about what two brief fits on one embedding differ by.
_LEAST_GAIN = 0.03


def distinct_columns(table: np.ndarray) -> np.ndarray:
    """The indices of the columns that vary, without repeats; or the first, if none does."""
    varying = np.flatnonzero(np.ptp(table, axis=0) > 0)
    firsts = {hash(table[:, index].tobytes()): index for index in varying[::-1]}
    return np.array(sorted(firsts.values()) or [0])


def _series(arrangement: Arrangement, features: np.ndarray) -> list[tuple[np.ndarray, Any]]:
    """Each long leaf as values (n, columns, points), with its mask (n, 1, points) or None."""
    leaves, count = jax.tree.leaves(arrangement.unflatten(features)), len(features)
    shapes = arrangement.shapes
    if arrangement.booleans == (1,) and len(shapes) == 2 and shapes[1] == shapes[0][:1] != ():
        values = leaves[0].reshape(count, shapes[1][0], -1).mT
        return [(values[:, :_MAX_COLUMNS], leaves[1][:, None])]
    found = []
    for leaf, shape in zip(leaves, shapes, strict=True):
        if math.prod(shape) >= _SHORTEST:
            values = np.moveaxis(leaf, 1 + np.argmax(shape), -1).reshape(count, -1, max(shape))
            is_narrow = values.shape[1] <= _MAX_COLUMNS and max(shape) > _NUM_LAGS
            found.append((values if is_narrow else leaf.reshape(count, 1, -1), None))
    return found


def _describe(values: np.ndarray, mask: Any) -> list[np.ndarray]:
    """Quantiles, moments, and correlations along the points and between the columns."""
    values = values.astype(float)
    mask = np.ones((len(values), 1, values.shape[2]), bool) if mask is None else mask
    count = mask.sum(axis=2, keepdims=True)
    divisor = np.maximum(count, 1)
    ordered = np.sort(np.where(mask, values, np.inf), axis=2)
    ranks = np.rint(_LEVELS * (divisor - 1)).astype(int)
    quantiles = np.where(count > 0, np.take_along_axis(ordered, ranks, axis=2), 0)
    median = quantiles[..., len(_LEVELS) // 2, None]
    mean = np.sum(values * mask, axis=2, keepdims=True) / divisor
    gaps = (values - mean) * mask
    spread = np.sqrt(np.sum(gaps**2, axis=2, keepdims=True) / divisor)
    unit = np.where(spread > 0, spread, 1)
    standard = gaps / unit
    sizes = np.abs(standard)

    def average(products: np.ndarray) -> np.ndarray:
        return products.sum(axis=2, keepdims=True) / divisor

    lagged = [average(standard[..., k:] * standard[..., :-k]) for k in range(1, _NUM_LAGS + 1)]
    moments = [
        average(each) for each in (sizes, standard**2 * standard, sizes[..., 1:] * sizes[..., :-1])
    ]
    between = (standard @ standard.mT / divisor)[:, *np.triu_indices(values.shape[1], 1)]
    return [count, median, quantiles - median, mean, spread, *moments, *lagged, between]


def statistics(arrangement: Arrangement, features: np.ndarray) -> np.ndarray:
    """General statistics of every long leaf of the data, and then the short leaves as they are."""
    sizes = [math.prod(shape) for shape in arrangement.shapes]
    is_short = np.repeat(np.array(sizes) < _SHORTEST, sizes)
    blocks, largest = [], np.finfo(features.dtype).max
    for block in np.array_split(
        features, min(features.size // _NUMBERS_PER_BLOCK + 1, len(features))
    ):
        parts = [part for each in _series(arrangement, block) for part in _describe(*each)]
        table = np.hstack([*(part.reshape(len(block), -1) for part in parts), block[:, is_short]])
        blocks.append(np.clip(np.nan_to_num(table), -largest, largest).astype(features.dtype))
    return np.concatenate(blocks)


class Embedding(NamedTuple):
    """A fixed map from flattened data to a network's input: the numbers, statistics, or both."""

    arrangement: Arrangement
    has_numbers: bool = True
    has_statistics: bool = False

    @classmethod
    def choices(cls, arrangement: Arrangement) -> list["Embedding"]:
        """The embeddings worth trying, the plain numbers first."""
        if not _series(arrangement, np.zeros((1, arrangement.size))):
            return [cls(arrangement)]
        return [cls(arrangement), cls(arrangement, True, True), cls(arrangement, False, True)]

    def __call__(self, features: np.ndarray) -> np.ndarray:
        parts = [features] if self.has_numbers else []
        parts += [statistics(self.arrangement, features)] if self.has_statistics else []
        return np.hstack(parts)

    def __str__(self) -> str:
        return " and ".join(["numbers"] * self.has_numbers + ["statistics"] * self.has_statistics)


class NeuralPosterior(NamedTuple):
    """A neural posterior estimate: the density of the parameters, given the embedded data."""

    embedding: Embedding
    density: Conditional

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        table: TrainingSet,
        embedding: Embedding,
        max_steps: int,
        frame: Frame | None = None,
    ) -> "NeuralPosterior":
        rows = embedding(table.features), table.coordinates, table.importance
        return cls(
            embedding,
            conditional.fit(rng, *rows, table.is_held_out, max_steps=max_steps, frame=frame),
        )

    def anew(
        self, rng: np.random.Generator, table: TrainingSet, max_steps: int
    ) -> "NeuralPosterior":
        """Independent networks, in the same frame."""
        return self.of(rng, table, self.embedding, max_steps, self.density.frame)

    @classmethod
    def best_of(
        cls, rng: np.random.Generator, table: TrainingSet, embeddings: list[Embedding]
    ) -> "NeuralPosterior":
        """A brief fit on the first embedding, or on another if that is clearly better."""
        held_out = table.is_held_out
        features, coordinates = table.features[held_out], table.coordinates[held_out]
        tasks = [
            lambda own=own, embedding=embedding: cls.of(own, table, embedding, ROUGH_STEPS)
            for own, embedding in zip(rng.spawn(len(embeddings)), embeddings, strict=True)
        ]
        fits = side_by_side(tasks)
        scores = np.array([f.density.log_prob(f.embedding(features), coordinates) for f in fits])
        # Capped, so that no one row decides.
        shortfalls = np.fmin(np.nan_to_num(np.nanmax(scores, axis=0) - scores, nan=np.inf), 10)
        shares = table.importance[held_out] / table.importance[held_out].sum()
        best = np.argmin(shortfalls @ shares)
        gains = shortfalls[0] - shortfalls[best]
        error = np.linalg.norm(shares * (gains - gains @ shares))
        return fits[best if gains @ shares > 2.5 * error + _LEAST_GAIN else 0]

    def given(self, features: np.ndarray) -> Mixtures:
        """The posterior of each of n data sets, from their features (n, f)."""
        return self.density.mixtures(self.embedding(features))

    def log_prob(self, coordinates: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The log posterior (n, m) of n data sets' features (n, f), at coordinates (n, m, d)."""
        return self.given(features).log_prob(coordinates)


class NeuralLikelihood(NamedTuple):
    """A neural likelihood estimate: the density of the distinct features, given the parameters."""

    columns: np.ndarray
    # Counts are dequantised by uniform noise, so they are evaluated half a unit up.
    offsets: np.ndarray
    density: Conditional

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        table: TrainingSet,
        max_steps: int,
        frame: Frame | None = None,
    ) -> "NeuralLikelihood | None":
        """Train the estimate, unless there are too many features or too many failures."""
        columns = distinct_columns(table.features)
        if len(columns) > _MAX_LIKELIHOOD_COLUMNS or table.failed_share > _MAX_FAILED_SHARE:
            return None
        targets = table.features[:, columns]
        is_count = (targets == np.round(targets)).all(axis=0)
        targets = targets + is_count * rng.random(targets.shape)
        rows = table.coordinates, targets, np.ones(len(targets)), table.is_held_out
        return cls(
            columns, is_count / 2, conditional.fit(rng, *rows, max_steps=max_steps, frame=frame)
        )

    def anew(
        self, rng: np.random.Generator, table: TrainingSet, max_steps: int
    ) -> "NeuralLikelihood | None":
        """Independent networks, in the same frame."""
        return self.of(rng, table, max_steps, self.density.frame)

    def log_prob(self, coordinates: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The log likelihood (n, m) of n data sets' features (n, f), at coordinates (n, m, d)."""
        _, size, dimension = coordinates.shape
        targets = np.repeat(features[:, self.columns] + self.offsets, size, axis=0)
        return self.density.log_prob(coordinates.reshape(-1, dimension), targets).reshape(-1, size)


Estimator = NeuralPosterior | NeuralLikelihood


def side_by_side(tasks: list[Callable[..., Any]]) -> list[Any]:
    """Run tasks in threads, since one small network cannot keep two cores busy.

    JAX's settings belong to a thread, so each is given the caller's.
    """
    if len(tasks) == 1:
        return [tasks[0]()]
    is_double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(task: Callable[[], Any]) -> Any:
        with jax.enable_x64(is_double), jax.default_device(device), standard_promotion():
            return task()

    executor = ThreadPoolExecutor(len(tasks))
    try:
        return list(executor.map(run, tasks))
    finally:
        # Ctrl-C need not wait for them.
        executor.shutdown(wait=False)
