"""`infer` on six tasks of the sbibm benchmark: C2ST beside the published figures.

Each run is a new process, so its time includes start-up and compilation. With --generated, the
observations are new ones, and their references come from `aais` on the exact likelihood.
"""

import argparse
import csv
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import REFERENCE_DATA, heading
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import jabc
from jabc.models import _sbibm

FOLDER = REFERENCE_DATA / "sbibm"
TASKS = [
    "two_moons",
    "gaussian_mixture",
    "gaussian_linear_uniform",
    "sir",
    "slcp",
    "lotka_volterra",
]
SIZE = 10_000


def c2st(reference, sample):
    points = (np.vstack([reference, sample]) - reference.mean(0)) / reference.std(0, ddof=1)
    labels = np.repeat([0, 1], [len(reference), len(sample)])
    width = 10 * points.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return cross_val_score(classifier, points.astype(np.float32), labels, cv=folds).mean()


def log_likelihood(task, x, params):
    theta = params["theta"]
    if task == "two_moons":
        shift = jnp.array([-jnp.abs(theta.sum()), theta[1] - theta[0]]) / 2**0.5
        point = x - shift - jnp.array([0.25, 0])
        radius = jnp.linalg.norm(point)
        density = dist.Normal(0.1, 0.01).log_prob(radius) - jnp.log(radius)
        return jnp.where(point[0] > 0, density, -jnp.inf)
    if task == "gaussian_mixture":
        return jnp.logaddexp(*(dist.Normal(theta, sd).log_prob(x).sum() for sd in (1.0, 0.1)))
    if task == "gaussian_linear_uniform":
        return dist.Normal(theta, 0.1**0.5).log_prob(x).sum()
    if task == "slcp":
        variances = theta[2:4] ** 4 + 1e-6
        slope = jnp.tanh(theta[4]) * (theta[2] * theta[3]) ** 2 / variances[0]
        first, second = (x.reshape(4, 2) - theta[:2]).T
        spreads = jnp.sqrt(jnp.array([variances[0], variances[1] - slope**2 * variances[0]]))
        return dist.Normal(0, spreads).log_prob(jnp.stack([first, second - slope * first], 1)).sum()
    if task == "sir":
        return dist.Binomial(1000, _sbibm.infected_shares(theta)).log_prob(x).sum()
    return dist.Normal(_sbibm.log_populations(theta), 0.1).log_prob(jnp.log(x)).sum()


def generated(task, number):
    model, keys = jabc.models.sbibm(task), jax.random.split(jax.random.key(1000 + number), 3)
    observed = model.simulator(keys[0], {"theta": model.prior["theta"].sample(keys[1])})
    exact = jax.tree_util.Partial(log_likelihood, task, observed)
    posterior = jabc.aais(keys[2], model.prior, exact, num_draws=100_000)
    # Without repeats, which C2ST would notice.
    priorities = posterior.weights / np.random.default_rng(0).random(len(posterior.weights))
    return np.asarray(observed), posterior.particles["theta"][np.argsort(-priorities)[:SIZE]]


def published_case(task, number):
    names = f"observation_{number}.csv", f"reference_posterior_{number}.csv.gz"
    return [np.loadtxt(FOLDER / task / name, delimiter=",", skiprows=1) for name in names]


def published_scores(task, budget):
    with (FOLDER / "c2st_means.csv").open() as stream:
        source = "rerun" if task == "gaussian_mixture" else "paper"
        return {
            row["algorithm"]: float(row["mean_obs_1_to_3"])
            for row in csv.DictReader(stream)
            if (row["source"], row["task"], row["num_simulations"]) == (source, task, str(budget))
        }


def run_here(task, budget, seed, path):
    warnings.simplefilter("ignore", jabc.JabcWarning)
    key, model = jax.random.key(int(seed)), jabc.models.sbibm(task)
    posterior = jabc.infer(key, model, np.load(path), max_simulations=int(budget))
    np.save(path, posterior.sample(key, SIZE, smooth=True)["theta"])
    usage = resource.getrusage(resource.RUSAGE_SELF)
    figures = {"GiB": usage.ru_maxrss / 2**20, "cpu": usage.ru_utime + usage.ru_stime}
    print(json.dumps(posterior.diagnostics | figures | {"ess": posterior.ess}))


def run_apart(task, budget, seed, observed):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "exchange.npy", observed)
        command = [sys.executable, __file__, "--child", task, str(budget), str(seed), path]
        started = time.perf_counter()
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        return np.load(path), json.loads(output) | {"seconds": time.perf_counter() - started}


def report(task, budget, numbers, is_generated, seed):
    scores = []
    for number in numbers:
        observed, reference = (generated if is_generated else published_case)(task, number)
        sample, run = run_apart(task, budget, seed + number, observed)
        scores.append(c2st(reference, sample))
        print(
            f"  {task} {number}: C2ST {scores[-1]:.3f}, {run['seconds']:.0f} s ({run['cpu']:.0f} of"
            f" CPU), {run['GiB']:.2f} GiB, ESS {run['ess']:,.0f}, {len(run['regions'])} rounds,"
            f" likelihood^{run['powers']['likelihood']:.2f}",
            *run.get("warnings", []),
            flush=True,
        )
    line = f"{task}, {budget:,} simulations: mean C2ST {np.mean(scores):.3f}"
    if FOLDER.exists() and (others := published_scores(task, budget)):
        best = min(others, key=others.get)
        line += f"; published: SMC-ABC {others['SMC-ABC']:.3f}, {best} {others[best]:.3f}"
    print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--budgets", nargs="+", type=int, default=[100_000, 10_000])
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--generated", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        run_here(*options.child)
        sys.exit()
    heading("infer on sbibm")
    if not (options.generated or FOLDER.exists()):
        print("  The published observations are absent, so new ones are generated.")
        options.generated = True
    for budget in options.budgets:
        for task in options.tasks:
            report(task, budget, options.observations, options.generated, options.seed)
