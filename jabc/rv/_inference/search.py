"""Finding the modes of the orbits, with a population of chains that is slowly cooled.

The search only shapes the proposal of `aais`, whose weights then set each mode's share. So its
moves may favour short periods and lean on other chains, at no cost in bias.
"""

import math
from collections.abc import Callable

import numpy as np

from jabc.rv._inference.evaluation import CHUNK, Evaluator
from jabc.rv._inference.likelihood import PER_PLANET
from jabc.rv._inference.moves import Moves

_KEPT_SHARE = 0.6
_LARGEST_RISE = 0.1
_NUM_PERIODOGRAMS = 6
_NUM_SNAPSHOTS = 6
_SWEEPS = 2


def _num_chains(num_rows: int) -> int:
    """Many rows leave few modes that compete, and make each chain costly."""
    return 1024 if num_rows <= 100 else 512 if num_rows <= 400 else 256


def _next_temperature(log_likelihoods: np.ndarray, temperature: float) -> float:
    """As far as keeps a share of the effective sample size, by bisection."""
    gaps = log_likelihoods - log_likelihoods.max()
    low, high = 1e-12, min(1 - temperature, _LARGEST_RISE + temperature / 4)
    for _ in range(30):
        middle = math.sqrt(low * high)
        weights = np.exp(middle * gaps)
        is_kept = weights.sum() ** 2 >= _KEPT_SHARE * len(weights) * (weights @ weights)
        low, high = (middle, high) if is_kept else (low, middle)
    return 1.0 if temperature + high > 1 - 1e-9 else temperature + high


class Chains:
    def __init__(
        self,
        rng: np.random.Generator,
        evaluator: Evaluator,
        moves: Moves,
        size: int,
        is_ordered: bool,
    ) -> None:
        self._rng, self._evaluator, self._moves = rng, evaluator, moves
        self._is_ordered, self._count = is_ordered, evaluator.system.num_planets
        candidates = rng.standard_normal((16 * size, evaluator.system.dimension))
        self.points = candidates[self._pick(moves.log_favour(candidates), size)]
        self.log_likelihoods = evaluator.log_likelihood(self.points)
        self.temperature = 0.0

    def _pick(self, log_weights: np.ndarray, size: int) -> np.ndarray:
        cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
        marks = (np.arange(size) + self._rng.random()) * (cumulative[-1] / size)
        return np.searchsorted(cumulative, marks).clip(max=len(cumulative) - 1)

    def _log_prior(self, points: np.ndarray) -> np.ndarray:
        return self._moves.log_favour(points) - (points**2).sum(axis=1) / 2

    def cool(self) -> None:
        temperature = _next_temperature(self.log_likelihoods, self.temperature)
        rows = self._pick((temperature - self.temperature) * self.log_likelihoods, len(self.points))
        self.points, self.log_likelihoods = self.points[rows], self.log_likelihoods[rows]
        self.temperature = temperature

    def aim(self, at_eccentric: bool) -> None:
        rows = self._rng.choice(len(self.points), _NUM_PERIODOGRAMS)
        # Without another planet, the series differ only in their offsets.
        residuals = self._evaluator.residuals(self.points[rows[:1] if self._count == 1 else rows])
        self._moves.aim(residuals, self.temperature)
        if at_eccentric:
            self._moves.aim_at_eccentric(residuals[:, : _NUM_PERIODOGRAMS // 2], self.temperature)

    def _try(self, new: np.ndarray, log_ratio: np.ndarray) -> None:
        is_valid = np.isfinite(new).all(axis=1)
        new = np.where(is_valid[:, None], new, self.points)
        log_likelihoods = self._evaluator.log_likelihood(new)
        log_ratio = log_ratio + self._log_prior(new) - self._log_prior(self.points)
        with np.errstate(invalid="ignore"):
            log_ratio += self.temperature * (log_likelihoods - self.log_likelihoods)
        is_taken = is_valid & (log_ratio > -self._rng.exponential(size=len(new)))
        self.points = np.where(is_taken[:, None], new, self.points)
        self.log_likelihoods = np.where(is_taken, log_likelihoods, self.log_likelihoods)

    def sweep(self) -> None:
        moves = self._moves
        for planet in self._rng.permutation(self._count):
            for move in (moves.jump, moves.walk, moves.follow, moves.alias, moves.follow):
                self._try(*move(self._rng, self.points, planet))
            if not self._is_ordered:
                self._try(*moves.swap(self._rng, self.points, planet))
        if self._is_ordered:
            width = PER_PLANET * self._count
            planets = self.points[:, :width].reshape(len(self.points), -1, PER_PLANET)
            order = np.argsort(planets[..., :1], axis=1)
            self.points[:, :width] = np.take_along_axis(planets, order, 1).reshape(-1, width)


def search(
    rng: np.random.Generator,
    evaluator: Evaluator,
    moves: Moves,
    is_ordered: bool,
    effort: float,
    report: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Points near the posterior, and the log weights that correct them."""
    size = CHUNK * max(round(_num_chains(len(evaluator.system.time)) * effort / CHUNK), 1)
    chains = Chains(rng, evaluator, moves, size, is_ordered)
    while chains.temperature < 1:
        before = chains.temperature
        chains.cool()
        chains.aim(at_eccentric=any(before < mark <= chains.temperature for mark in (0.4, 1)))
        for _ in range(_SWEEPS):
            chains.sweep()
        report(0.6 * chains.temperature**0.5)
    for _ in range(_SWEEPS):
        chains.sweep()
    snapshots = []
    for number in range(_NUM_SNAPSHOTS):
        report(0.65 + 0.35 * number / _NUM_SNAPSHOTS)
        chains.sweep()
        chains.sweep()
        snapshots.append(chains.points.copy())
    points = np.concatenate(snapshots)
    return points, -moves.log_favour(points)
