"""The common-space mapping beside fixed summaries, on the normal mean and the normal precision.

The problems are those of Vespe's thesis, 4.1 and 4.2: 32 measurements, 100 particles, and 8
generations, each at the median of the last one's distances.
"""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import heading
from jax.tree_util import Partial
from scipy import stats

import jabc
from jabc.summaries import CommonSpace

SIZE, NUM_FITS = 32, 5


def shifted(key, params):
    return params["theta"] + jax.random.normal(key, (SIZE,))


def scaled(key, params):
    return jax.random.normal(key, (SIZE,)) / jnp.sqrt(params["theta"])


def combination(form, weights, data):
    """Every fixed summary is one of these, so all share one compilation."""
    return jax.lax.switch(form, [jnp.asarray, jnp.sort, jnp.square], data) @ weights


def fixed(weights, of="data"):
    matrix, weights = np.zeros((SIZE, SIZE), np.float32), np.reshape(weights, (SIZE, -1))
    matrix[:, : weights.shape[1]] = weights
    return Partial(combination, np.array(["data", "sorted", "squares"].index(of)), matrix)


def means(num_parts):
    return fixed(np.repeat(np.eye(num_parts), SIZE // num_parts, axis=0) * num_parts / SIZE)


def quantile(level):
    """Its weights on the sorted data."""
    return np.maximum(1 - np.abs(np.arange(SIZE) - level * (SIZE - 1)), 0)


@dataclasses.dataclass
class Problem:
    prior: dist.Distribution
    simulator: Callable
    truth: float
    exact: Callable
    # The minimal sufficient statistic is the first.
    summaries: dict


PROBLEMS = {
    "mean": Problem(
        dist.Normal(2.0, 1.0),
        shifted,
        0.0,
        lambda data: stats.norm((2 + data.sum()) / (SIZE + 1), (SIZE + 1) ** -0.5),
        {
            "mean": means(1),
            "median": fixed(quantile(0.5), "sorted"),
            **{f"too coarse: {count} means": means(count) for count in (4, 32)},
            **{f"too fine: mean of {n}": fixed((np.arange(SIZE) < n) / n) for n in (16, 4)},
        },
    ),
    "precision": Problem(
        # Gamma(1, 1).
        dist.Exponential(1.0),
        scaled,
        0.25,
        lambda data: stats.gamma(1 + SIZE / 2, scale=1 / (1 + data @ data / 2)),
        {
            "sum of squares": fixed(np.ones(SIZE), "squares"),
            "interquartile range": fixed(quantile(0.75) - quantile(0.25), "sorted"),
            "mean": means(1),
        },
    ),
}


def euclidean(first, second):
    return jnp.linalg.norm(first - second)


DEFAULT = CommonSpace(features=jnp.sort)
THESIS = CommonSpace(features=jnp.sort, data_metric=euclidean, num_simulations=200)
LEARNERS = {
    "CSMM": DEFAULT,
    "CSMM, pairwise criterion": dataclasses.replace(DEFAULT, criterion="pairwise"),
    "CSMM, unsorted data": CommonSpace(),
    "CSMM, Euclidean": dataclasses.replace(THESIS, num_simulations=2000),
    "CSMM, Euclidean, 200 pairs": THESIS,
}
BY_AFFINITY = {
    f"  at affinity 2^{power}": dataclasses.replace(THESIS, affinity=2.0**power)
    for power in (-12, -4, 4, 12)
}


def learned(learner, fitted, data):
    return learner.apply(fitted, learner.features(data) if learner.features else data)


def fit(problem, learner, key):
    """As `jabc.summaries.train`, but learners that differ only in their fit share a compilation."""
    keys, size = jax.random.split(key, 3), learner.num_simulations
    theta = problem.prior.sample(keys[0], (size,))
    data = jax.vmap(problem.simulator)(jax.random.split(keys[1], size), {"theta": theta})
    features = jax.vmap(learner.features)(data) if learner.features else data
    fitted = learner.fit(keys[2], np.asarray(theta, float)[:, None], np.asarray(features))
    shared = CommonSpace(features=learner.features, data_metric=learner.data_metric)
    unused = ("affinities", "information")
    arrays = {name: jnp.asarray(each) for name, each in fitted.items() if name not in unused}
    return Partial(learned, shared, arrays)


def losses(problem, summaries, seed, num_data_sets):
    """The medians of the CDF loss, the KL loss and the simulations. The summaries take turns."""
    rows = []
    for index in range(num_data_sets):
        data_key, run_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
        observed = np.asarray(problem.simulator(data_key, {"theta": problem.truth}))
        summary = summaries[index % len(summaries)]
        posterior = jabc.pmc(
            run_key,
            jabc.Model({"theta": problem.prior}, problem.simulator, summary=summary),
            observed,
            num_particles=100,
            schedule=jabc.schedules.Quantile(0.5),
            stop=jabc.stopping.Generations(8),
        )
        exact, theta = problem.exact(observed.astype(float)), posterior.particles["theta"]
        draws = exact.rvs(1000, random_state=index)
        cdf = jabc.scores.cdf_loss(theta, exact.cdf, weights=posterior.weights)
        kl = jabc.scores.kl_loss(theta, draws, weights=posterior.weights)
        rows.append((cdf, kl, posterior.num_simulations))
    return np.median(rows, axis=0)


def table(name, seed, num_data_sets, is_brief):
    problem, sufficient = PROBLEMS[name], None
    print(f"  The normal {name}, seed {seed}")
    candidates = problem.summaries | LEARNERS | BY_AFFINITY
    for label in [*list(problem.summaries)[:2], "CSMM"] if is_brief else candidates:
        summaries, note = [candidates[label]], ""
        if isinstance(candidates[label], CommonSpace):
            start = time.process_time()
            keys = jax.random.split(jax.random.key(1000 + seed), NUM_FITS)
            summaries = [fit(problem, candidates[label], key) for key in keys]
            note = f", {(time.process_time() - start) / NUM_FITS:.1f} CPU s a fit"
        cdf, kl, count = losses(problem, summaries, seed, num_data_sets)
        sufficient = sufficient or cdf
        print(
            f"    {label:<28} CDF loss {cdf:.2e} ({cdf / sufficient:6.2f}×), KL {kl:5.2f},"
            f" {count:,.0f} simulations{note}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0])
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--brief", action="store_true", help="only the three main summaries")
    arguments = parser.parse_args()
    # The runs are cut short on purpose.
    warnings.simplefilter("ignore", jabc.JabcWarning)
    heading(f"Medians over {arguments.data_sets} data sets")
    for name in arguments.problems:
        for seed in arguments.seeds:
            table(name, seed, arguments.data_sets, arguments.brief)
