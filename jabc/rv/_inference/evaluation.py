"""The compiled likelihood, called from NumPy on one fixed shape."""

import functools

import jax
import numpy as np
from jax import Array

from jabc.rv._inference import likelihood
from jabc.rv._inference.likelihood import System

CHUNK = 256


@functools.partial(jax.jit, static_argnums=2)
def _evaluate(system: System, points: Array, batch_size: int) -> tuple[Array, Array]:
    return jax.lax.map(functools.partial(likelihood.solve, system), points, batch_size=batch_size)


@jax.jit
def _design(system: System, points: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda point: likelihood.design(system, point))(points)


class Evaluator:
    """Counts its calls of the likelihood."""

    def __init__(self, system: System) -> None:
        self.system, self.count = system, 0
        self._placed = jax.device_put(system)
        self._batch_size = min(likelihood.batch_size(system), CHUNK)

    def compile(self) -> None:
        points = np.zeros((CHUNK, self.system.dimension))
        _evaluate.lower(self._placed, points, self._batch_size).compile()

    def _solve(self, points: np.ndarray, part: int) -> np.ndarray:
        self.count += len(points)
        padded = np.pad(points, ((0, -len(points) % CHUNK), (0, 0)))
        chunks = padded.reshape(-1, CHUNK, points.shape[1])
        results = [_evaluate(self._placed, chunk, self._batch_size)[part] for chunk in chunks]
        return np.concatenate(results)[: len(points)]

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        return self._solve(points, 0)

    def factors(self, points: np.ndarray) -> np.ndarray:
        return self._solve(points, 1)

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """(p, points, n): what is left when every planet but one is fitted."""
        rows, variance = map(np.asarray, _design(self._placed, points))
        velocity, count = rows[:, -1], self.system.num_planets
        found = []
        for planet in range(count):
            others = np.delete(rows[:, :-1], [planet, count + planet], axis=1)
            weighted = others / variance[:, None]
            precision = weighted @ others.mT + np.eye(others.shape[1])
            coefficients = np.linalg.pinv(precision) @ (weighted @ velocity[..., None])
            found.append(velocity - (coefficients * others).sum(axis=1))
        return np.array(found)
