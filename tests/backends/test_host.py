"""Simulators outside JAX, in this process and on threads."""

import dataclasses
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import (
    KEY,
    SIGMAS,
    assert_evidence,
    assert_mean,
    assert_moments,
    assert_same_draws,
    counting_compilations,
    gaussian,
    gaussian_abc,
)

import jabc
from jabc import HostSimulator, JabcError, JabcWarning
from jabc.backends.simulations import simulate

PRIOR = {"theta": dist.Normal(0.0, 1.0)}
SCHEDULE = jabc.schedules.Fixed([1.0, 0.3])


def noisy(rng, params):
    return rng.normal(params["theta"], 1.0)


def raises_above_two(rng, params):
    if params["theta"] > 2:
        raise ValueError("too hot")
    return noisy(rng, params)


class Counted:
    def __init__(self, fn):
        self.fn, self.seen = fn, []

    def __call__(self, rng, params):
        self.seen.extend(np.ravel(params["theta"]))
        return self.fn(rng, params)


def model(fn=noisy, summary=None, distance=None, **options):
    return jabc.Model(PRIOR, HostSimulator(fn, **options), summary=summary, distance=distance)


def pmc(model, observed=1.0, key=KEY, schedule=SCHEDULE, **options):
    return jabc.pmc(key, model, observed, num_particles=400, schedule=schedule, **options)


def rejection(model, observed=1.0, **options):
    options = options or {"tolerance": 0.3}
    return jabc.rejection(KEY, model, observed, num_particles=400, **options)


def assert_gaussian(posterior, tolerance=0.3):
    mean, sd, log_evidence = gaussian_abc(tolerance)
    assert_moments(posterior, "theta", mean, sd)
    assert_evidence(posterior, log_evidence)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.mark.parametrize("sampler", [pmc, rejection])
@pytest.mark.parametrize("block_size", [None, 64])
def test_finds_the_posterior_and_counts_every_draw(sampler, block_size, threads):
    here, there = Counted(noisy), Counted(noisy)
    posterior = sampler(model(here, block_size=block_size))
    spread = sampler(model(there, block_size=block_size, executor=threads))
    assert_gaussian(posterior)
    assert_same_draws(posterior, spread)
    assert (posterior.num_simulations, spread.num_simulations) == (len(here.seen), len(there.seen))
    assert spread.num_simulations < 1.2 * posterior.num_simulations


def test_wastes_no_draw_in_process():
    fn = Counted(noisy)
    posterior = rejection(model(fn))
    assert fn.seen[-1] == posterior.particles["theta"][-1]


def test_slow_draws_and_the_batch_size_change_nothing(threads):
    def slow_if_large(rng, params):
        time.sleep(0.003 * (params["theta"] > 1))
        return noisy(rng, params)

    assert_same_draws(pmc(model()), pmc(model(slow_if_large, executor=threads), batch_size=37))


def test_a_slow_draw_does_not_hold_up_the_others(threads):
    fn, others_ran, waits = Counted(noisy), threading.Event(), []
    first = threading.Lock()

    def blocks_once(rng, params):
        if first.acquire(blocking=False):
            waits.append(others_ran.wait(30))
        elif len(fn.seen) > 100:
            others_ran.set()
        return fn(rng, params)

    rejection(model(blocks_once, executor=threads))
    assert waits == [True]


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [None, 64])
def test_rejection_makes_exactly_the_draws_asked_for(block_size, threads):
    fn = Counted(noisy)
    posterior = rejection(model(fn, block_size=block_size, executor=threads), num_simulations=5000)
    assert posterior.num_simulations == len(fn.seen) == 5000
    assert_gaussian(posterior, posterior.tolerance)
    assert_same_draws(posterior, rejection(model(block_size=block_size), num_simulations=5000))


@pytest.mark.parametrize("block_size", [None, 64])
def test_never_exceeds_the_budget(block_size, threads):
    fn = Counted(noisy)
    hopeless = jabc.schedules.Fixed([1.0, 1e-6])
    simulator = model(fn, block_size=block_size, executor=threads)
    posterior = pmc(simulator, schedule=hopeless, max_simulations=8001)
    assert (posterior.stop_reason, posterior.tolerance) == ("max_simulations", 1.0)
    assert 8001 - 64 < posterior.num_simulations == len(fn.seen) <= 8001


def test_ctrl_c_returns_the_last_generation():
    first_generation = pmc(model()).history[0].num_simulations

    def interrupted(rng, params):
        if len(fn.seen) > first_generation:
            raise KeyboardInterrupt
        return noisy(rng, params)

    fn = Counted(interrupted)
    posterior = pmc(model(fn))
    assert (posterior.stop_reason, posterior.tolerance) == ("interrupted", 1.0)


def test_resumes_within_a_generation(tmp_path, threads):
    whole, path = pmc(model()), tmp_path / "run"
    cut = pmc(model(executor=threads), checkpoint=path, max_simulations=whole.num_simulations - 500)
    assert cut.stop_reason == "max_simulations"
    assert_same_draws(whole, pmc(model(), checkpoint=path))
    with pytest.raises(JabcError, match="another model"):
        pmc(model(lambda rng, params: rng.normal(params["theta"], 2.0)), checkpoint=path)


def test_an_error_names_the_first_parameters_that_cause_it(threads):
    messages = []
    for executor in (None, threads):
        with pytest.raises(JabcError, match=r"ValueError: too hot.*on_failure") as caught:
            pmc(model(raises_above_two, executor=executor))
        messages.append(str(caught.value))
        assert "raises_above_two" in caught.value.__notes__[0]
    assert messages[0] == messages[1]
    assert float(re.search(r"theta = (\d+\.\d+)", messages[0])[1]) > 2


def test_an_error_in_a_surplus_draw_is_ignored(threads):
    needed = Counted(noisy)
    expected = rejection(model(needed))

    def only_needed(rng, params):
        assert params["theta"] in needed.seen
        return noisy(rng, params)

    assert_same_draws(expected, rejection(model(only_needed, executor=threads)))


def test_rejected_errors_are_counted_and_cut_the_posterior():
    fn = Counted(raises_above_two)
    with pytest.warns(JabcWarning, match="biases") as caught:
        posterior = pmc(model(fn, on_failure="reject"))
    assert "too hot" in str(caught[0].message)
    assert posterior.num_failed == np.sum(np.array(fn.seen) > 2) > 0

    def density(x):
        return stats.norm.pdf(x) * (stats.norm.cdf(1.3 - x) - stats.norm.cdf(0.7 - x))

    mass, moment = (integrate.quad(lambda x, k=k: x**k * density(x), -9, 2)[0] for k in (0, 1))
    assert_mean(posterior, "theta", moment / mass)


@pytest.mark.slow
def test_a_retry_has_the_same_random_numbers():
    tried = set()

    def flaky(rng, params):
        data = noisy(rng, params)
        if data > 1 and data not in tried:
            tried.add(data)
            raise OSError("the disk was busy")
        return data

    with pytest.warns(JabcWarning, match="disk was busy.*repeated"):
        posterior = rejection(model(flaky, retries=1), num_simulations=5000)
    assert posterior.num_simulations == 5000 + len(tried)
    assert_same_draws(posterior, rejection(model(), num_simulations=5000))


def test_retries_come_to_an_end():
    fn = Counted(lambda rng, params: 1 / 0)
    with pytest.warns(JabcWarning), pytest.raises(JabcError, match="ZeroDivisionError"):
        rejection(model(fn, retries=2))
    assert fn.seen == fn.seen[:1] * 3


def test_nan_is_rejected_even_if_the_summary_hides_it():
    def nan_below_zero(rng, params):
        return noisy(rng, params) if params["theta"] > 0 else np.nan

    with pytest.warns(JabcWarning, match="biases"):
        posterior = rejection(model(nan_below_zero, lambda x: np.nan_to_num(x, nan=1.0)))
    assert posterior.particles["theta"].min() > 0


def nested(rng, params):
    return {"pair": (rng.normal(params["theta"], 2.0, 4), 7), "list": [0.0, 1.0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("summary", "distance"),
    [
        (lambda data: float(stats.tmean(data["pair"][0])), None),
        (lambda data: jnp.mean(data["pair"][0]), None),
        (lambda data: jnp.mean(data["pair"][0]), lambda a, b: abs(float(a) - float(b))),
        (None, lambda a, b: stats.wasserstein_distance(*([x["pair"][0].mean()] for x in (a, b)))),
    ],
)
def test_pytrees_with_summaries_and_distances_in_numpy_or_jax(summary, distance):
    observed = {"pair": ([0, 2, 1, 1], 7), "list": np.array([0, 1])}
    assert_gaussian(rejection(model(nested, summary, distance), observed))


def test_numpy_code_keeps_its_precision():
    assert_gaussian(rejection(model(lambda rng, params: 1e9 + noisy(rng, params)), 1e9 + 1))


def test_a_simulator_may_reuse_its_buffer_and_overwrite_its_parameters():
    buffer = np.zeros(())

    def thrifty(rng, params):
        buffer[...] = noisy(rng, params)
        params["theta"] = 0
        return buffer

    assert_same_draws(rejection(model(thrifty)), rejection(model()))


@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    pmc(model(summary=jnp.tanh))
    key = jax.random.key(1)
    with counting_compilations() as compiled:
        pmc(model(lambda rng, params: noisy(rng, params), jnp.tanh), 0.5, key)
    assert not compiled


@pytest.mark.slow
def test_integer_parameters_in_float64(float64):
    """P(x = 3 | n) is C(n, 3) / 2^n."""
    simulator = HostSimulator(
        lambda rng, params: sum(rng.random() < 0.5 for _ in range(params["n"]))
    )
    counting = jabc.Model({"n": dist.DiscreteUniform(1, 12)}, simulator, summary=jnp.asarray)
    posterior = rejection(counting, 3, tolerance=0)
    assert posterior.settings["dtype"] == "float64"
    assert_mean(posterior, "n", 6.634)
    assert_evidence(posterior, np.log(0.15898))


@pytest.mark.slow
def test_a_deterministic_simulator_collapses_on_its_best_fit():
    exact = model(lambda rng, params: 2 * params["theta"], deterministic=True)
    posterior = pmc(exact, schedule=None)
    assert posterior.stop_reason in ("collapsed", "exact_match")
    assert posterior.mean()["theta"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("result", "observed", "options", "message"),
    [
        (np.zeros(3), np.zeros(4), {}, r"shape \(3,\).*shape \(4,\)"),
        (np.zeros(1), 0.0, {"on_failure": "reject"}, r"shape \(1,\).*shape \(\)"),
        ({"a": 0.0}, {"b": 0.0}, {}, r"'a': \(\).*'b': \(\)"),
        (None, 0.0, {}, "returned None"),
        ("1.5", 0.0, {}, "returned '1.5'"),
        (0.0, 0.0, {"block_size": 64}, "leading axis of 64"),
    ],
)
def test_a_wrong_result_is_refused_on_the_first_draw(result, observed, options, message):
    calls = []
    with pytest.raises(JabcError, match=message):
        rejection(model(lambda rng, params: calls.append(1) or result, **options), observed)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: HostSimulator(3), "needs a function"),
        (lambda: HostSimulator(lambda params: 0), r"fn\(rng, params\)"),
        (lambda: HostSimulator(noisy, executor=4), "WorkerPool"),
        (lambda: HostSimulator(noisy, timeout=1), "can be killed"),
        (lambda: HostSimulator(noisy, timeout=1, executor=ThreadPoolExecutor()), "can be killed"),
        (lambda: HostSimulator(noisy, on_failure="skip"), "reject"),
        (lambda: HostSimulator(noisy, retries=-1), "retries"),
        (lambda: HostSimulator(noisy, block_size=0), "block_size"),
        (lambda: jabc.functional.pmc(model()), "outside JAX"),
        (lambda: pmc(model(), devices=jax.devices()), "executor="),
        (lambda: pmc(model(), [np.nan, np.nan]), "Every observed value is missing"),
        (lambda: pmc(model(), None), "must hold numbers"),
        (lambda: pmc(model(summary=lambda x: x[3])), "summary raised IndexError"),
        (lambda: pmc(model(summary=lambda x: "a")), "must return an array"),
        (lambda: pmc(model(distance=lambda a, b: [[a, b]])), "one real number"),
        (lambda: rejection(model(summary=lambda x: [x] * (1 + int(x > 1)))), "size is 2.*theta"),
        (lambda: pmc(jabc.Model(PRIOR, noisy)), "HostSimulator"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(JabcError, match=message):
        attempt()


def test_settings_cannot_change_past_their_checks():
    with pytest.raises(dataclasses.FrozenInstanceError):
        HostSimulator(noisy).timeout = 1


@pytest.mark.parametrize("source", [gaussian(), model(), model(block_size=64)])
def test_simulate_gives_raw_data(source):
    theta = np.linspace(-50, 50, 1000)
    data = simulate(source, KEY, {"theta": theta})
    assert isinstance(data, np.ndarray)
    assert stats.kstest(data - theta, "norm").pvalue > 2 * stats.norm.sf(SIGMAS)


def test_simulate_keeps_pytrees_and_marks_rejected_draws(threads):
    def fails(rng, params):
        return {"x": np.full(2, params["theta"] + 0 * raises_above_two(rng, params))}

    source = model(fails, on_failure="reject", executor=threads)
    with pytest.warns(JabcWarning, match="too hot"):
        data = simulate(source, KEY, {"theta": np.array([3.0, 1.0, 0.0])})
    np.testing.assert_array_equal(data["x"], [[np.nan] * 2, [1, 1], [0, 0]])
    with pytest.raises(JabcError, match="needs"):
        simulate(source, KEY, {"mu": np.zeros(3)})
