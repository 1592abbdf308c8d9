"""Moving draws from the density at their own data to the density at the observed data."""

import numpy as np

from jabc.learning.conditional import Conditional

_ROWS_PER_BLOCK = 2048


def transport(
    rng: np.random.Generator,
    density: Conditional,
    given: np.ndarray,
    targets: np.ndarray,
    observed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moved targets, factors for their weights, and how unlike the observed their data are.

    A draw keeps its component, and its place within it. So modes stay apart, what the mixture
    misses of their shapes stays in the draws, and an exact match does not move.
    """
    goal, parts = density.mixtures(observed[None]), []
    for block in np.array_split(np.arange(len(given)), len(given) // _ROWS_PER_BLOCK + 1):
        own, rows = density.mixtures(given[block]), np.arange(len(block))
        standard, log_terms = own.standardise(targets[block, None].astype(float))
        chosen = np.argmax(log_terms[..., 0] + rng.gumbel(size=own.log_shares.shape), axis=1)
        moved = goal.place(chosen[None], standard[None, rows, chosen, 0])[0]
        log_factors = goal.log_shares - own.log_shares
        shifts = np.einsum("kij,nkj->nki", goal.roots[0], own.means - goal.means)
        stretches = np.linalg.slogdet(own.roots)[1] - np.linalg.slogdet(goal.roots)[1]
        gaps = np.sum(shifts**2, axis=2) + np.abs(log_factors) + np.abs(stretches)
        parts.append((moved, np.exp(log_factors[rows, chosen]), gaps @ np.exp(goal.log_shares[0])))
    moved, factors, gaps = map(np.concatenate, zip(*parts, strict=True))
    # No one draw, from a component that was rare at its own data, may outweigh the rest.
    return moved, np.minimum(factors, np.median(factors) * len(factors) ** 0.5 / 2), gaps
