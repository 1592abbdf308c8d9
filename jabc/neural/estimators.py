"""The neural posterior estimate (NPE) and the neural likelihood estimate (NLE)."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jabc._util.arguments import standard_promotion
from jabc.backends import simulations
from jabc.backends.host.pool import available_cores
from jabc.core.prior import Prior
from jabc.neural.embeddings import Embedding
from jabc.neural.training_set import TrainingSet
from jabc.numerics import rows
from jabc.numerics.networks import conditional, differentiable, training
from jabc.numerics.networks.conditional import Conditional, Frame, Given
from jabc.numerics.networks.mixtures import Mixtures
from jabc.numerics.rows import Matrix

ROUGH_STEPS, FINAL_STEPS = 1200, 12_000
# The density of more numbers than this is learned too poorly to help.
_MAX_LIKELIHOOD_COLUMNS = 128
# Embeddings are compared on so many rows, or so many numbers, at most.
_ROWS_FOR_CHOICE, _NUMBERS_FOR_CHOICE = 100_000, 3e8
# In nats: about what two brief fits on one embedding differ by.
_LEAST_GAIN = 0.03


def distinct_columns(table: Matrix) -> np.ndarray:
    """The indices of the columns that vary, without repeats; or the first, if none does."""
    table = table[rows.thinned(table, 4e6, 100)]
    varying = np.flatnonzero(np.ptp(table, axis=0) > 0)
    firsts = {hash(table[:, index].tobytes()): index for index in varying[::-1]}
    return np.array(sorted(firsts.values()) or [0])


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
        **options: Any,
    ) -> "NeuralPosterior":
        """`options` are those of `conditional.fit`."""
        given = embedding.of_table(table.features, table.embedded)
        examples = given, table.coordinates, table.importance, table.is_held_out
        options |= {"frame": frame, "encoder": None if frame else embedding.encoder(table.features)}
        options["is_reduced"] = embedding.reducible()
        density = conditional.fit(rng, *examples, max_steps=max_steps, **options)
        return cls(embedding, density)

    def anew(
        self, rng: np.random.Generator, table: TrainingSet, max_steps: int, **options: Any
    ) -> "NeuralPosterior":
        """Independent networks, in the same frame."""
        return self.of(rng, table, self.embedding, max_steps, self.density.frame, **options)

    @classmethod
    def best_of(
        cls, rng: np.random.Generator, table: TrainingSet, embeddings: list[Embedding]
    ) -> "NeuralPosterior":
        """A brief fit on the first embedding, or on a later one if that is clearly better."""
        most = min(_ROWS_FOR_CHOICE, int(_NUMBERS_FOR_CHOICE / table.features.shape[1]))
        if len(embeddings) > 1 and len(table.features) > most:
            table = table.subset(rng, most)
        if training.is_overdue():
            embeddings = [each for each in embeddings if not each.is_trained] or embeddings
        # Once, and not in every thread.
        for each in embeddings:
            each.of_table(table.features, table.embedded)
        tasks = [
            lambda own=own, embedding=embedding: cls.of(own, table, embedding, ROUGH_STEPS)
            for own, embedding in zip(rng.spawn(len(embeddings)), embeddings, strict=True)
        ]
        fits, tests = side_by_side(tasks), np.flatnonzero(table.is_held_out)
        scores = np.array([fit.scores(table) for fit in fits])
        # Capped, so that no one row decides.
        shortfalls = np.fmin(np.nan_to_num(np.nanmax(scores, axis=0) - scores, nan=np.inf), 10)
        shares, chosen = table.importance[tests] / table.importance[tests].sum(), 0
        # A network costs far more than fixed functions do, so it must beat the best of those.
        for is_trained in (False, True):
            rivals = [i for i, each in enumerate(embeddings) if each.is_trained == is_trained]
            best = min(rivals, key=lambda index: shortfalls[index] @ shares, default=chosen)
            gains = shortfalls[chosen] - shortfalls[best]
            error = np.linalg.norm(shares * (gains - gains @ shares))
            chosen = best if gains @ shares > 2.5 * error + _LEAST_GAIN else chosen
        return fits[chosen]

    def scores(self, table: TrainingSet) -> np.ndarray:
        """The log density of each held-out row's parameters."""
        tests = np.flatnonzero(table.is_held_out)
        given = self.embedding.of_table(table.features, table.embedded).at(tests)
        return self.density.log_prob(given, table.coordinates[tests])

    def given(self, features: np.ndarray) -> Mixtures:
        """The posterior of each of n data sets, from their features (n, f)."""
        return self.density.mixtures(self.embedding(features))

    def log_prob(self, coordinates: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The log posterior (n, m) of n data sets' features (n, f), at coordinates (n, m, d)."""
        return self.given(features).log_prob(coordinates)


def _marginal_log_probs(density: Conditional, batch: tuple[Given, Any]) -> Any:
    return jax.vmap(differentiable.marginal_log_prob, (None, 0, 0))(density, *batch)


def _own_scales(prior: Prior, coordinates: np.ndarray) -> np.ndarray:
    return simulations.values_at(prior, coordinates)[0][:, prior.is_random]


class NeuralLikelihood(NamedTuple):
    """A neural likelihood estimate: the density of the distinct features, given the parameters.

    It is that of the simulations that succeed, and lacks their chance of doing so. It takes the
    parameters on their own scales, on which a simulator is simplest.
    """

    prior: Prior
    columns: np.ndarray
    density: Conditional

    @classmethod
    def of(
        cls, rng: np.random.Generator, prior: Prior, table: TrainingSet, steps: int, **options: Any
    ) -> "NeuralLikelihood | None":
        """None if there are too many features. `options` are those of `conditional.fit`."""
        columns = distinct_columns(table.features)
        if len(columns) > _MAX_LIKELIHOOD_COLUMNS:
            return None
        targets = rows.matrix_of(lambda own: table.features[own][:, columns], *table.features.shape)
        given = Given(_own_scales(prior, table.coordinates))
        examples = given, targets, np.ones(len(targets)), table.is_held_out
        density = conditional.fit(rng, *examples, max_steps=steps, may_be_discrete=True, **options)
        return cls(prior, columns, density)

    def anew(
        self, rng: np.random.Generator, table: TrainingSet, max_steps: int, **options: Any
    ) -> "NeuralLikelihood | None":
        """Independent networks, in the same frame."""
        return self.of(rng, self.prior, table, max_steps, frame=self.density.frame, **options)

    def scores(self, table: TrainingSet) -> np.ndarray:
        """The log density of each held-out row's features."""
        tests = np.flatnonzero(table.is_held_out)
        return self.log_prob(table.coordinates[tests, None], table.features[tests])[:, 0]

    def emulate(
        self, rng: np.random.Generator, coordinates: np.ndarray, examples: np.ndarray
    ) -> np.ndarray:
        """Features (n, f) in place of the simulator's. `examples` are some real ones."""
        found = self.density.sample(rng, _own_scales(self.prior, coordinates))
        lattice = self.density.frame.lattice
        found = lattice.snapped(found, examples[0, self.columns]) if lattice else found
        # The other columns are constants, or copies.
        is_copy = (examples[:, :, None] == examples[:, None, self.columns]).all(axis=0)
        is_copy[self.columns] = np.eye(len(self.columns), dtype=bool)
        copies = found[:, is_copy.argmax(axis=1)]
        return np.where(is_copy.any(axis=1), copies, examples[0]).astype(examples.dtype)

    def log_prob(self, coordinates: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The log likelihood (n, m) of n data sets' features (n, f), at coordinates (n, m, d)."""
        _, size, dimension = coordinates.shape
        given = Given(_own_scales(self.prior, coordinates.reshape(-1, dimension)))
        targets = np.repeat(features[:, self.columns], size, axis=0)
        if np.isnan(targets).any():
            found = training.in_batches(_marginal_log_probs, self.density, (given, targets), 256)
            return found.astype(float).reshape(-1, size)
        return self.density.log_prob(given, targets).reshape(-1, size)


Learned = NeuralPosterior | NeuralLikelihood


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

    executor = ThreadPoolExecutor(min(len(tasks), max(available_cores(), 2)))
    try:
        futures = [executor.submit(contextvars.copy_context().run, run, each) for each in tasks]
        return [each.result() for each in futures]
    finally:
        # Ctrl-C need not wait for them.
        executor.shutdown(wait=False, cancel_futures=True)
