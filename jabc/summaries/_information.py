"""How much a summary tells of the parameters, in nats, from the distances within a set of pairs."""

import numpy as np

_NUM_NEIGHBOURS = 5
_MAX_BINS = 24


def digamma(counts: np.ndarray | int) -> np.ndarray:
    """At whole numbers from 1."""
    harmonic = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, np.max(counts)))])
    return harmonic[np.asarray(counts) - 1] - np.euler_gamma


def mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    """Kraskov, Stögbauer and Grassberger's first estimator, from two distance matrices (n, n)."""
    size = len(first)
    neighbours = min(_NUM_NEIGHBOURS, size - 1)
    # The estimator assumes that there are no ties.
    jitter = 1e-10 * np.random.default_rng(0).random((2, size, size))
    both = np.stack([each / (each.mean() or 1) for each in (first, second)]) + jitter
    both[:, np.arange(size), np.arange(size)] = np.inf
    radii = np.partition(both.max(axis=0), neighbours - 1, axis=1)[:, neighbours - 1]
    counts = (both < radii[:, None]).sum(axis=2)
    return float(digamma(neighbours) + digamma(size) - digamma(counts + 1).sum(axis=0).mean())


def pairwise_information(first: np.ndarray, second: np.ndarray) -> float:
    """Between the two distances of a pair. Pairs are so many that a table of quantiles will do."""
    upper = np.triu_indices(len(first), 1)
    count = int(np.clip(len(first) // 8, 2, _MAX_BINS))
    levels = np.arange(1, count) / count
    row, column = (
        np.searchsorted(np.quantile(each[upper], levels), each[upper]) for each in (first, second)
    )
    joint = np.bincount(row * count + column, minlength=count**2).reshape(count, count) / len(row)
    product = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    return float(np.sum(joint[joint > 0] * np.log(joint[joint > 0] / product[joint > 0])))


CRITERIA = {"mutual": mutual_information, "pairwise": pairwise_information}
