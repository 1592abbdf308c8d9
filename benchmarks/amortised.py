"""`train`, its estimators and the embeddings, against exact posteriors and beside sbi."""

import argparse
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
import sbibm
import structured
from beside import PYTHON
from common import ROOT, heading, timed

import jabc

KEY = jax.random.key(0)


def trained(model, count, **options):
    return timed(jabc.train, KEY, model.prior, jabc.simulate(KEY, model, count), **options)


def flat(named):
    return np.hstack([np.ravel(each) for each in named.values()])


def errors(posterior, mean, sd):
    """Each mean's error in sds, and each sd's ratio."""
    return np.abs(flat(posterior.mean()) - mean) / sd, flat(posterior.std()) / sd


def beside_sbi(options):
    """Run it with an empty JABC_CACHE_DIR, so that the time includes compilation."""
    for task in options.only or ("two_moons", "slcp"):
        model = jabc.models.sbibm(task)
        case = sbibm.published_case if sbibm.FOLDER.exists() else sbibm.generated
        observed, references = zip(*(case(task, n) for n in options.observations), strict=True)
        table, prior = jabc.simulate(KEY, model, 10_000), model.prior["theta"]
        seconds, estimator = timed(jabc.train, KEY, model.prior, table)
        draws = {
            "sample": [np.asarray(estimator.sample(KEY, x, 10_000)["theta"]) for x in observed],
            "posterior": [
                estimator.posterior(KEY, x).sample(KEY, 10_000, smooth=True)["theta"]
                for x in observed
            ],
        }
        reach = np.round(np.abs(prior.sample(KEY, (1000,))).max(axis=0))
        with tempfile.TemporaryDirectory() as folder:
            path, theta = Path(folder, "rows.npz"), table.parameters["theta"]
            np.savez(path, theta=theta, data=table.data, low=-reach, high=reach, observed=observed)
            command = [PYTHON, ROOT / "benchmarks/peers/run_sbi.py", path]
            peer = json.loads(subprocess.check_output(command))["seconds"]
            with np.load(path) as stored:
                draws["sbi"] = stored["draws"]
        print(
            f"  {task}: train {seconds:.0f} s, sbi {peer:.0f} s, ratio {seconds / peer:.2f}",
            flush=True,
        )
        for name, samples in draws.items():
            scores = list(map(sbibm.c2st, references, samples))
            print(f"    {name:10} C2ST {np.mean(scores):.3f} {np.round(scores, 3)}", flush=True)
        many_data_sets(model, estimator)


def many_data_sets(model, estimator):
    data, keys = jabc.simulate(jax.random.key(1), model, 1000).data, jax.random.split(KEY, 1000)
    draw = jax.vmap(lambda key, observed: estimator.sample(key, observed, 1000))
    first, warm = (timed(draw, keys, data)[0] for _ in range(2))
    passed = jabc.calibrate(jax.random.key(1), model, estimator, num_data_sets=1000).passed
    print(f"    1,000 × 1,000 draws: {first:.1f} s, then {warm:.2f} s; calibrated: {passed}")


def trials(options):
    for name in options.only or ("normal_trials", "choices_and_times", "counts"):
        model, bounds, log_likelihood = getattr(structured, name)()
        seconds, estimator = trained(model, options.rows or 100_000)
        subjects, found, started = jabc.simulate(jax.random.key(1), model, 30), [], time.monotonic()
        for index, count in enumerate(np.geomspace(5, 200, 30).round().astype(int)):
            truth = {name: each[index] for name, each in subjects.parameters.items()}
            keys = jax.random.split(jax.random.key(100 + index), count)
            data = np.asarray(jax.vmap(model.simulator, (0, None))(keys, truth))

            def total(*axes, data=data, log_likelihood=log_likelihood):
                return log_likelihood(data, *(each[..., None] for each in axes)).sum(axis=-1)

            posterior = estimator.posterior(KEY, trials=data)
            shifts, ratios = errors(posterior, *structured.zoomed(total, bounds, 31))
            is_warned = "warnings" in posterior.diagnostics
            found.append([shifts.max(), np.abs(ratios - 1).max(), is_warned])
        shift, stretch, _ = np.max(found, axis=0)
        print(
            f"  {name}: worst mean {shift:.2f} sd, worst sd {stretch:.0%}, "
            f"{np.sum(found, 0)[2]:.0f} warned; {seconds:.0f} s to train,"
            f" {(time.monotonic() - started) / 30:.1f} s a subject",
            flush=True,
        )


def gradient(options):
    for size in (1, 5, 25):
        model = jabc.Model(
            {"mu": dist.Normal(0.0, 1.0)},
            lambda key, p, size=size: p["mu"] + jax.random.normal(key, (size,)),
        )
        estimator, data = (
            trained(model, 10_000)[1],
            jabc.simulate(jax.random.key(1), model, 200).data,
        )
        # One posterior sd to either side of the mean, where each slope is that sd.
        offsets = np.resize([1, -1], 200) * (size + 1) ** -0.5
        params = {"mu": data.sum(axis=1) / (size + 1) + offsets}
        slopes = jax.vmap(jax.grad(estimator.log_prob, 1))(params, data)
        gaps = np.sqrt(np.mean((slopes / offsets[:, None] - 1) ** 2, axis=1))
        print(
            f"  {size} points: error {np.median(gaps):.1%}, 90% below {np.quantile(gaps, 0.9):.1%}"
        )


def structure(options):
    for name in options.only or ("seasonal_series", "source_in_an_image"):
        build = getattr(structured, name)
        case = build()
        if "infer" in options.methods:
            seconds, posterior = timed(
                jabc.infer, KEY, case.model, case.observed, max_simulations=20_000
            )
            shifts, ratios = errors(posterior, case.mean, case.sd)
            print(
                f"  {name}, infer: {seconds:.0f} s, means {shifts.round(2)}, sds {ratios.round(2)},"
                f" from {posterior.diagnostics['learned_from']}",
                *posterior.diagnostics.get("warnings", ()),
                flush=True,
            )
        if "train" in options.methods:
            seconds, estimator = trained(case.model, 20_000, embedding=options.embedding)
            print(f"  {name}, train: {seconds:.0f} s, {estimator}")
            for each in map(build, range(5)):
                posterior = estimator.posterior(KEY, each.observed)
                shifts, ratios = errors(posterior, each.mean, each.sd)
                print(f"    means {shifts.round(2)}, sds {ratios.round(2)}", flush=True)


def misfit(options):
    prior = {"mu": dist.Normal(0.0, 3.0), "sd": dist.LogNormal(0.0, 0.5)}
    model = jabc.Model(prior, lambda key, p: p["mu"] + p["sd"] * jax.random.normal(key, (50,)))
    estimator, sets = trained(model, 10_000)[1], jabc.simulate(jax.random.key(1), model, 200)
    spoilt, rng = sets.data[:100].copy(), np.random.default_rng(0)
    mu, sd = (each[:100, None] for each in sets.parameters.values())
    spoilt[:, [7, 31]] = mu + 5 * sd * rng.choice([-1, 1], (100, 2))
    for name, data in (("with two outliers", spoilt), ("right", sets.data)):
        found = [estimator.posterior(KEY, each).diagnostics for each in data]
        flagged, warned = (
            sum(word in each for each in found) for word in ("misfit_features", "warnings")
        )
        print(f"  {len(data)} data sets {name}: {flagged} flagged, {warned} with any warning")


def memory(options):
    """Run it alone, since the peak is the process's."""
    for rows, size in [(options.rows, 100_000)] if options.rows else [(10**6, 100)]:
        prior = {"mu": dist.Normal(0.0, 1.0), "sd": dist.LogNormal(0.0, 0.5)}
        model = jabc.Model(
            prior, lambda key, p, size=size: p["mu"] + p["sd"] * jax.random.normal(key, (size,))
        )
        seconds, estimator = trained(model, rows)
        observed = model.simulator(KEY, {"mu": 0.5, "sd": 1.0})
        ratios = flat(estimator.posterior(KEY, observed).std()) * jnp.sqrt(jnp.array([1, 2]) * size)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"  {rows:,} × {size:,}: {seconds:.0f} s, {peak:.2f} GiB, sds {ratios} × exact",
            estimator,
        )


KILLED = """
import sys, jax, numpy as np, numpyro.distributions as dist
jax.config.update("jax_num_cpu_devices", 2)
import jabc
from jabc.engine import driver, journal

# Saves after every block, so that kills land within rounds and within writes.
journal._INTERVAL = driver._SECONDS_PER_STEP = 0

def simulator(key, params):
    return params["t"] + 10 * jax.random.normal(key, (2, 10_000)).mean(axis=1)

model = jabc.Model({"t": dist.Normal(0.0, 1.0).expand([2])}, simulator)
options = {"devices": jax.devices()[: int(sys.argv[1])], "checkpoint": sys.argv[2]}
found = jabc.infer(jax.random.key(0), model, np.ones(2), max_simulations=8000, **options)
np.savez(sys.argv[2], found.simulations.data, found.particles["t"], found.weights)
"""


def kills(options):
    rng, results = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for devices, num_kills in ((1, 0), (1, 5), (2, 5)):
            path = Path(folder, f"{devices}-{num_kills}")
            command, killed = [sys.executable, "-c", KILLED, str(devices), path], 0
            for _ in range(num_kills):
                goal = (path.exists() and path.stat().st_size) + rng.integers(10_000, 30_000)
                with subprocess.Popen(command) as child:
                    while child.poll() is None and (path.exists() and path.stat().st_size) < goal:
                        time.sleep(0.005)
                    child.kill()
                killed += child.returncode != 0
            subprocess.run(command, check=True)
            with np.load(f"{path}.npz") as stored:
                results.append(list(stored.values()))
            rows, *result = map(np.array_equal, results[0], results[-1])
            print(f"  {devices} devices, {killed} kills: same rows {rows}, result {all(result)}")


PARTS = {
    each.__name__: each for each in (beside_sbi, trials, gradient, structure, misfit, memory, kills)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default all, each in a process")
    parser.add_argument("only", nargs="*", help="some of that part's problems")
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--methods", nargs="+", default=["infer", "train"])
    parser.add_argument("--embedding")
    parser.add_argument("--rows", type=int, help="for trials; for memory, of 100,000 numbers each")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jabc.JabcWarning)
    if arguments.part is None:
        for part in PARTS:
            subprocess.run([sys.executable, "-u", __file__, part], check=True)
    else:
        heading(f"Amortised inference: {arguments.part}")
        PARTS[arguments.part](arguments)
