"""Host simulators with no noise or noise that repeats, and outside programs that fail."""

import random
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY

import jabc
from jabc import HostSimulator, JabcError, JabcWarning

PRIOR = {"theta": dist.Normal(0.0, 1.0)}


def rejection(fn, observed=1.0, distance=None, **options):
    model = jabc.Model(PRIOR, HostSimulator(fn, **options), distance=distance)
    return jabc.rejection(KEY, model, observed, num_particles=400, num_simulations=1024)


@pytest.fixture(scope="module")
def pool():
    with jabc.WorkerPool(2) as pool:
        yield pool


def seeds_the_global_generator(rng, params):
    random.seed(3)
    return params["theta"] + random.gauss()


@pytest.mark.parametrize(
    ("fn", "block_size"),
    [
        (lambda rng, params: 2 * params["theta"], None),
        (lambda rng, params: np.random.default_rng(1).normal(params["theta"]), None),
        (lambda rng, params: np.random.default_rng(1).normal(params["theta"]), 64),
        (lambda rng, params: np.random.default_rng(1).poisson(np.exp(params["theta"] + 1)), None),
        (seeds_the_global_generator, None),
    ],
)
def test_no_noise_is_named(fn, block_size):
    calls = []

    def counted(rng, params):
        calls.extend(np.ravel(params["theta"]))
        return fn(rng, params)

    with pytest.warns(JabcWarning, match=r"has no noise.*deterministic=True"):
        posterior = rejection(counted, block_size=block_size)
    assert posterior.num_simulations == len(calls) <= 1024 + 64
    assert rejection(fn, block_size=block_size, deterministic=True).num_simulations == 1024


@pytest.mark.slow
@pytest.mark.parametrize("draws", [0, 1])
def test_a_collapse_brings_no_advice_on_float64(draws):
    simulator = HostSimulator(
        lambda rng, p: p["theta"] + 0 * rng.random(draws).sum(), block_size=256
    )
    with pytest.warns(JabcWarning) as caught:
        posterior = jabc.pmc(KEY, jabc.Model(PRIOR, simulator), 1.0, num_particles=400)
    assert "has no noise" in str(posterior)
    assert not any("float64" in str(each.message) for each in caught)


def test_the_check_stays_within_the_budget():
    calls = []
    simulator = HostSimulator(lambda rng, params: calls.append(1) or params["theta"])
    options = {"num_particles": 400, "num_simulations": 1024, "max_simulations": 1025}
    posterior = jabc.rejection(KEY, jabc.Model(PRIOR, simulator), 1.0, **options)
    assert posterior.num_simulations == len(calls) <= 1025


def holding(generator, draw):
    return lambda rng, params: draw(generator, params["theta"])


@pytest.mark.parametrize(
    "fn",
    [
        lambda rng, params: rng.poisson(0.01),
        lambda rng, params: rng.spawn(1)[0].normal(params["theta"]),
        holding(np.random.default_rng(0), lambda own, theta: own.normal(theta)),
        holding(np.random.default_rng(0), lambda own, theta: own.random() < 30 * theta),
        holding(np.random.default_rng(0), lambda own, theta: own.poisson(np.exp(3 * theta - 3))),
    ],
)
def test_sound_simulators_bring_no_warning(fn):
    with ThreadPoolExecutor(2) as threads:
        for executor in (None, threads):
            assert "warnings" not in rejection(fn, executor=executor).diagnostics


def own_generators():
    """Made in a function, so that they travel to the workers by value."""

    class Simulator:
        def __init__(self):
            self.noise = np.random.default_rng(0)

        def __call__(self, rng, params):
            return params["theta"] + self.noise.normal() + 0.1 * rng.normal()

    def hold(generator, draw):
        return lambda rng, params: draw(generator, params["theta"])

    frozen = stats.norm()
    return [
        Simulator(),
        hold(np.random.RandomState(0), lambda own, theta: own.normal(theta)),
        hold(random.Random(0), lambda own, theta: own.gauss(theta)),
        pytest.param(lambda rng, params: params["theta"] + frozen.rvs(), marks=pytest.mark.slow),
    ]


@pytest.mark.parametrize("fn", own_generators())
def test_a_generator_that_is_copied_to_two_workers(fn, pool):
    with pytest.warns(JabcWarning, match="noise repeats"):
        rejection(fn, executor=pool)


def test_a_held_generator_that_is_seeded_from_rng_is_sound(pool):
    own, unused = random.Random(0), np.random.default_rng(0)

    def seeded(rng, params):
        own.seed(int(rng.integers(2**31)))
        return own.gauss(params["theta"]) if unused else 0

    assert "warnings" not in rejection(seeded, executor=pool).diagnostics


@pytest.mark.parametrize("on_workers", [False, True])
def test_the_error_shows_the_end_of_a_failed_programs_standard_error(on_workers, pool):
    def program(rng, params):
        script = "seq 1000 >&2; echo mesh-$((6 * 7)) is broken >&2; exit 3"
        subprocess.run(["sh", "-c", script], check=True, capture_output=True)

    with pytest.raises(JabcError, match="exit status 3") as caught:
        rejection(program, executor=pool if on_workers else None)
    assert str(caught.value).endswith("1000\nmesh-42 is broken")
    assert "\n900\n" not in str(caught.value)


def test_a_sample_of_another_size_than_the_observed_is_named():
    def sample(rng, params):
        return jabc.distances.pad(rng.normal(params["theta"], 1.0, 50), 50)

    def distance(first, second):
        return abs(first[0][first[1]].mean() - second[0][second[1]].mean())

    with pytest.warns(JabcWarning, match=r"5 points.*about 50.*too narrow"):
        rejection(sample, jabc.distances.pad(np.arange(5), 50), distance)
