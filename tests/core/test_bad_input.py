"""A mistake gets an error that names its cause, before any long work."""

import dataclasses
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, add_noise, assert_mean, counting_compilations, gaussian

import jabc
from jabc import kernels, schedules, stopping
from jabc.core.observed import warn_of_lost_digits

NORMAL = {"theta": dist.Normal(0.0, 1.0)}
VECTOR = jabc.Model(NORMAL, lambda key, params: params["theta"] + jax.random.normal(key, (3,)))


def refuses(message, model, observed=0.0, key=KEY, **options):
    with counting_compilations() as compiled, pytest.raises(jabc.JabcError, match=message):
        jabc.pmc(key, model, observed, **options)
    assert not any("advance" in str(each) for each in compiled)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (0.0, r"shape \(\), but the simulator returns shape \(3,\)"),
        ([0.0], r"shape \(1,\).*\(3,\)"),
        (np.zeros((3, 1)), r"shape \(3, 1\).*\(3,\)"),
        ([np.nan] * 3, "Every observed value is missing"),
        ([0.0, 1.0, np.inf], r"infinite at position \[2\]"),
        (np.ma.masked_equal([1, 1, 1], 1), "Every observed value is missing"),
        (["a", "b", "c"], "array of numbers"),
        ([[0], [1, 2]], "array of numbers"),
        ({"x": np.zeros(3)}, "array of numbers"),
        (None, "array of numbers"),
    ],
)
def test_observed_data(observed, message):
    refuses(message, VECTOR, observed)


def test_observed_pytree():
    model = jabc.Model(NORMAL, lambda key, params: {"x": add_noise(key, params), "y": jnp.ones(2)})
    refuses(r"returns \{'x': \(\), 'y': \(2,\)\}", model, {"x": 0.0})
    refuses(r"observed\['y'\] has shape \(3,\)", model, {"x": 0.0, "y": [0, 1, 2]})


def test_summary_that_fails_on_the_observed_data():
    refuses(
        "summary of the observed data is NaN", jabc.Model(NORMAL, add_noise, summary=jnp.log), -1.0
    )


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, params: np.exp(params["theta"]),
        lambda key, params: math.exp(params["theta"]),
        lambda key, params: np.random.default_rng().normal(params["theta"]),
        lambda key, params: stats.norm.rvs(params["theta"]),
        lambda key, params: 1.0 if params["theta"] > 0 else 0.0,
        lambda rng, params: rng.normal(params["theta"]),
        # These trace without complaint, and would freeze their noise.
        lambda key, params: params["theta"] + np.random.default_rng().normal(),
        lambda key, params: (
            params["theta"] + np.random.default_rng().normal(size=3).dot(jnp.ones(3))
        ),
        lambda key, params: add_noise(key, params) * random.random(),
    ],
)
def test_simulator_that_is_not_jax(simulator):
    refuses("HostSimulator", jabc.Model(NORMAL, simulator))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"simulator": lambda key, params: params["mu"]}, r"KeyError: 'mu'.*\['theta'\]"),
        ({"simulator": lambda params: 0.0}, r"simulator\(key, params\)"),
        ({"simulator": lambda key, params: None}, "returned None"),
        ({"summary": lambda x: np.sort(np.asarray(x))}, "compile the summary"),
        ({"distance": lambda x, y: jnp.full((2, 2), x)}, r"one real number.*\(2, 2\)"),
    ],
)
def test_broken_functions(parts, message):
    refuses(message, jabc.Model(NORMAL, **({"simulator": add_noise} | parts)))


def test_signed_distance():
    model = jabc.Model(NORMAL, add_noise, distance=lambda x, y: x - y)
    with pytest.raises(jabc.JabcError, match="negative"):
        jabc.rejection(KEY, model, 0.0, tolerance=0.1)


@dataclasses.dataclass
class Mutable(stopping.Stop):
    limit: int = 3

    def is_met(self, generation):
        return generation.number >= self.limit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"num_particles": 0}, "num_particles must be a whole number"),
        ({"num_particles": 10.5}, "num_particles must be a whole number"),
        ({"num_particles": 10**9}, "limit of 20,000,000"),
        ({"max_simulations": -1}, "max_simulations"),
        ({"max_simulations": 4999}, "less than the 5,000"),
        ({"max_seconds": float("nan")}, "max_seconds"),
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 10**10}, "batch_size is limited"),
        ({"schedule": [1, 0.5]}, "schedules.Fixed"),
        ({"kernel": kernels.Gaussian}, r"kernels.Gaussian\(\)"),
        ({"kernel": kernels.Uniform([1, 2])}, "2 entries.*1 free"),
        ({"stop": 0.1}, "stopping.Tolerance"),
        ({"stop": []}, "stopping.Tolerance"),
        ({"stop": Mutable()}, "frozen dataclass"),
        ({"devices": []}, r"jax.devices\(\)"),
        ({"devices": ["cpu"]}, r"jax.devices\(\)"),
    ],
)
def test_arguments(options, message):
    refuses(message, gaussian(), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: schedules.Fixed([]),
        lambda: schedules.Fixed(0.5),
        lambda: schedules.Fixed([1, 2]),
        lambda: schedules.Fixed([1, -1]),
        lambda: schedules.Fixed([float("nan")]),
        lambda: schedules.Quantile(1),
        lambda: schedules.DensityRatio(initial_factor=0),
        lambda: kernels.Gaussian(scale=0),
        lambda: kernels.Uniform(-1),
        lambda: stopping.Tolerance(-1),
        lambda: stopping.Generations(0),
        lambda: stopping.AcceptanceRate(2),
        lambda: stopping.Seconds("1"),
        lambda: jabc.Model(NORMAL, None),
        lambda: jabc.pmc(KEY, NORMAL, 0.0),
    ],
)
def test_constructors(make):
    with pytest.raises(jabc.JabcError):
        make()


def failing_below(edge, value, key, params):
    return jnp.where(params["theta"] < edge, value, add_noise(key, params))


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_failed_simulations_are_rejected_and_reported(value):
    model = jabc.Model(NORMAL, jax.tree_util.Partial(failing_below, 0.0, value))
    with pytest.warns(jabc.JabcWarning, match="simulations failed") as caught:
        posterior = jabc.pmc(KEY, model, 1.0)
    assert caught[0].filename == __file__
    assert_mean(posterior, "theta", 0.789, bias=0.003)
    assert stats.binomtest(posterior.history[0].num_failed, 5000).pvalue > 1e-4
    assert f"{posterior.num_failed:,} of" in str(posterior)


def test_all_simulations_fail():
    model = jabc.Model(NORMAL, jax.tree_util.Partial(failing_below, 99.0, np.nan))
    with pytest.raises(jabc.JabcError, match=r"All [\d,]+ simulations gave NaN"):
        jabc.pmc(KEY, model, 1.0)


def test_failure_hidden_by_the_summary():
    simulator = jax.tree_util.Partial(failing_below, 0.0, np.nan)
    model = jabc.Model(NORMAL, simulator, summary=lambda x: x > 0)
    with pytest.warns(jabc.JabcWarning, match="simulations failed"):
        assert jabc.rejection(KEY, model, -1.0, tolerance=0).particles["theta"].min() >= 0


def test_observed_values_that_float32_cannot_tell_apart():
    observed = 1e9 + np.arange(3)
    with pytest.warns(jabc.JabcWarning, match="jax_enable_x64"):
        jabc.functional.pmc(VECTOR).init(KEY, observed)


@pytest.mark.parametrize(
    "values", [1e9 + 1, [10**9, 10**9 + 1], [2460000.01, 2460000.05], [5, 1e9 + 1], 1e300, 1e-300]
)
def test_lost_digits(values):
    with pytest.warns(jabc.JabcWarning, match="float32"):
        warn_of_lost_digits("observed", np.array(values))


def test_ordinary_values_bring_no_warning(recwarn):
    for values in (0.1, 1.989e30, [0, 0], [1e9, 2e9], [300.1, 300.9], np.zeros(0), [True]):
        warn_of_lost_digits("observed", np.array(values))
    assert not recwarn
