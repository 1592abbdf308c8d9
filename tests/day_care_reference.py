"""The day-care process by Gillespie's direct method, in plain NumPy, straight from its rates."""

import numpy as np
from scipy import linalg, special, stats

DURATION = 10.0


def rates(carried, beta, outside, theta, frequencies):
    """The rate at which each entry of a (..., children, strains) table flips."""
    loads = carried.sum(axis=-1, keepdims=True)
    shed = carried / np.maximum(loads, 1)
    exposure = (shed.sum(axis=-2, keepdims=True) - shed) / (carried.shape[-2] - 1)
    gain = (beta * exposure + outside * frequencies) * np.where(loads > 0, theta, 1.0)
    return np.where(carried, 1.0, gain)


def simulate(rng, point, frequencies, num_centres, num_children, num_sampled):
    """(centres, sampled, strains), at `point` = (beta, lambda, theta)."""
    carried = np.zeros((num_centres, num_children, len(frequencies)), bool)
    time, running = np.zeros(num_centres), np.arange(num_centres)
    while running.size:
        cumulative = (
            rates(carried[running], *point, frequencies).reshape(running.size, -1).cumsum(1)
        )
        total = cumulative[:, -1]
        time[running] += rng.exponential(size=running.size) / total
        entry = (cumulative < (rng.random(running.size) * total)[:, None]).sum(axis=1)
        in_time = time[running] < DURATION
        running = running[in_time]
        child, strain = np.divmod(entry[in_time], len(frequencies))
        carried[running, child, strain] ^= True
    return carried[:, :num_sampled]


def summaries(tables):
    """(4, centres), unsorted."""
    columns = []
    for table in tables:
        counts, loads = np.sum(table, axis=0, dtype=int), np.sum(table, axis=1)
        shannon = special.entr(counts / max(counts.sum(), 1)).sum()
        columns.append([shannon, np.count_nonzero(counts), np.mean(loads > 0), np.mean(loads > 1)])
    return np.transpose(columns)


def distance(simulated, observed):
    """Between two lists of tables."""
    first, second = np.sort(summaries(simulated)), np.sort(summaries(observed))
    return np.mean([np.abs(a - b) / (b.max() or 1) for a, b in zip(first, second, strict=True)])


def exact_law(point, frequencies, num_children):
    """Every table that a tiny centre can show, and its probability, from the master equation."""
    size = num_children * len(frequencies)
    codes, flips = np.arange(2**size)[:, None], 2 ** np.arange(size)
    tables = (codes & flips > 0).reshape(-1, num_children, len(frequencies))
    generator = np.zeros((2**size, 2**size))
    generator[codes, codes ^ flips] = rates(tables, *point, frequencies).reshape(-1, size)
    generator -= np.diag(generator.sum(axis=1))
    return tables, linalg.expm(generator * DURATION)[0]


def disagreement(first, second):
    """Between two sets of summaries: each one's z-score of the means, and Kolmogorov p-value."""
    first, second = np.round(first, 5), np.round(second, 5)
    pooled = np.hstack([first, second]).var(axis=1) * (1 / first.shape[1] + 1 / second.shape[1])
    scores = (first.mean(axis=1) - second.mean(axis=1)) / np.sqrt(np.maximum(pooled, 1e-20))
    return scores, stats.ks_2samp(first, second, axis=1, method="asymp").pvalue
