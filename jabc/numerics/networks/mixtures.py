"""The Gaussian mixtures that a density network gives, as NumPy arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import Matrix, blocks

ROWS_PER_BLOCK = 2048
# Below this discrepancy, a draw's data count as equal to the observed ones.
_SAME = 1e-6


class Mixtures(NamedTuple):
    """A mixture for each of n cases, in float64. Points are (n, m, d): m for each case."""

    warp: Warp
    # (n, K), (n, K, d), and the roots of the precisions, (n, K, d, d), all on the warped scale.
    log_shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def widened(self, factor: float) -> "Mixtures":
        return self._replace(roots=self.roots / factor)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the log sds (n, d), on the warped scale. Correlations are left out."""
        shares = np.exp(self.log_shares)[..., None]
        means = np.sum(shares * self.means, axis=1)
        squares = (self.means - means[:, None]) ** 2 + 1 / np.sum(self.roots**2, axis=2)
        return means, np.log(np.sum(shares * squares, axis=1)) / 2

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


def transport(
    rng: np.random.Generator,
    mixtures_of: Callable[[np.ndarray], Mixtures],
    given: Matrix,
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
    goal, parts = mixtures_of(observed[None]), []
    for block in blocks(given, ROWS_PER_BLOCK):
        own = mixtures_of(given[block])
        rows = np.arange(len(own.means))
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
