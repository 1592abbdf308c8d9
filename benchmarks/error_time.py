"""Error against time for jabc, ELFI and pyABC, as the particles grow in number.

The error is the largest Kolmogorov distance of a marginal. No setting of jabc was tuned on MA(2).
Its reference is plain rejection in NumPy, on the same two autocovariances.
"""

import argparse
import collections
from typing import Any, NamedTuple

import beside
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import MIXTURE_TOLERANCES, OUTPUT, heading, kolmogorov, machine, mixture_error, timed
from matplotlib.figure import Figure
from peers.cases import CASES, SERIES_LENGTH, moving_average

import jabc

SAMPLERS = ("jabc", "ELFI, adaptive", "ELFI, given tolerances", "pyABC")


class Task(NamedTuple):
    title: str
    model: jabc.Model
    observed: np.ndarray
    error: Any
    # For the samplers that choose none, or do not stop by themselves.
    tolerances: list
    pyabc_tolerance: float


def mixture():
    def error(particles, weights):
        return mixture_error(particles[:, 0], weights)

    model, tolerances = jabc.models.gaussian_mixture(), MIXTURE_TOLERANCES.tolerances
    return Task("Gaussian mixture", model, np.zeros(()), error, tolerances, 0.06)


def autocovariances(key, params):
    noise = jax.random.normal(key, (SERIES_LENGTH + 2,))
    series = noise[2:] + params["first"] * noise[1:-1] + params["second"] * noise[:-2]
    return jnp.array([jnp.mean(series[lag:] * series[:-lag]) for lag in (1, 2)])


def ma2():
    rng, bounds = np.random.default_rng(0), CASES["ma2"].bounds
    observed = moving_average(rng, np.array([0.6]), np.array([0.2]))[0]
    draws = rng.uniform(*np.transpose(list(bounds.values())), (10**7, 2))
    gaps = [moving_average(rng, *block.T) - observed for block in np.split(draws, 5000)]
    reference = np.sort(draws[np.linalg.norm(np.vstack(gaps), axis=1) < 0.04], axis=0)
    print(f"  MA(2)'s reference has {len(reference):,} draws.")

    def error(particles, weights):
        return max(
            kolmogorov(np.searchsorted(exact, found) / len(exact), weights)
            for exact, found in zip(reference.T, particles.T, strict=True)
        )

    model = jabc.Model(
        {name: dist.Uniform(*ends) for name, ends in bounds.items()}, autocovariances
    )
    return Task("MA(2)", model, observed, error, [1, 0.5, 0.25, 0.1], 0.1)


def ours(task, size, seed):
    seconds, run = timed(
        jabc.pmc, jax.random.key(seed), task.model, task.observed, num_particles=size
    )
    particles = np.column_stack([run.particles[name] for name in task.model.prior])
    return seconds, run.num_simulations, task.error(particles, run.weights)


def measure(name, task, options, versions):
    """Medians for each sampler and size. The libraries take turns, seed by seed."""
    rows = collections.defaultdict(list)
    compiling = [ours(task, size, 0)[0] for size in options.sizes]
    print(f"  {task.title}: jabc's first run of a size takes {np.median(compiling):.1f} s.")
    settings = None, task.tolerances, [task.pyabc_tolerance]
    for seed in range(options.seeds):
        for size in options.sizes:
            rows["jabc", size] += [ours(task, size, 7 * seed + each) for each in range(7)]
        job = {"case": name, "observed": np.atleast_1d(task.observed), "seed": seed}
        for sampler, tolerances in zip(SAMPLERS[1:], settings, strict=True):
            peer, is_quick = sampler.partition(",")[0], "given" in sampler
            sizes = [size for size in options.sizes if is_quick or size <= options.slow_limit]
            jobs = [job | {"size": size, "tolerances": tolerances} for size in sizes]
            # The first run of a process warms it up.
            for size, run in zip(sizes, beside.run(peer, jobs[:1] + jobs)[1][1:], strict=True):
                error = task.error(run["particles"], run["weights"])
                rows[sampler, size].append((run["seconds"], run["num_simulations"], error))
                versions[peer] = run["version"]
    return {label: np.median(each, axis=0) for label, each in rows.items()}


def show(medians):
    for (sampler, size), (seconds, simulations, error) in sorted(medians.items()):
        print(
            f"    {sampler:<24}{size:6,} particles {seconds:9.3f} s {simulations:11,.0f} draws"
            f"  KS {error:.3f} {seconds / medians['jabc', size][0]:7,.0f}× jabc's time",
            flush=True,
        )


def plot(tables, versions):
    figure = Figure((9, 3.9), layout="constrained")
    panels = figure.subplots(1, len(tables), sharey=True, squeeze=False)[0]
    for axes, (title, medians) in zip(panels, tables.items(), strict=True):
        for sampler, marker in zip(SAMPLERS, "os^D", strict=True):
            points = np.array([row for (name, _), row in medians.items() if name == sampler])
            axes.loglog(points[:, 0], points[:, 2], marker=marker, label=sampler)
        axes.set(title=title, xlabel="seconds, without compilation")
        axes.grid(which="major", alpha=0.3)
    panels[0].set_ylabel("Kolmogorov distance")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    names = ", ".join(f"{name} {version}" for name, version in versions.items())
    figure.supxlabel(f"{names}; {machine()}", fontsize="small")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / "error-time.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="jabc has seven for each")
    parser.add_argument("--sizes", type=int, nargs="+", default=[250, 1000, 4000])
    parser.add_argument("--slow-limit", type=int, default=1000, help="for the adaptive peers")
    options = parser.parse_args()
    heading("Error against time")
    tables, versions = {}, {"jabc": jabc.__version__, "JAX": jax.__version__}
    for make in (mixture, ma2):
        task = make()
        tables[task.title] = measure(make.__name__, task, options, versions)
        show(tables[task.title])
    plot(tables, versions)
