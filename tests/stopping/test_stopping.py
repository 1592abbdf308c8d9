"""Every run ends, for the right reason, with its last complete population."""

import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import (
    KEY,
    add_noise,
    assert_evidence,
    assert_mean,
    assert_moments,
    gaussian,
    gaussian_abc,
)

import jabc
from jabc import stopping
from jabc.backends.device import DeviceBackend
from jabc.schedules import Fixed, Quantile

NORMAL = {"theta": dist.Normal(0.0, 1.0)}
UNREACHABLE = jabc.Model(NORMAL, add_noise, distance=lambda x, _: 1 + jnp.abs(x))
COUNTS = jabc.Model(
    {"rate": dist.Exponential(1.0)}, lambda key, params: jax.random.poisson(key, params["rate"])
)


def unreachable_sd(tolerance):
    """Given a simulation x, which is N(0, 2), theta is N(x / 2, 1 / 2)."""
    edge = (tolerance - 1) / 2**0.5
    return np.sqrt(0.5 + stats.truncnorm.var(-edge, edge) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"max_simulations": 1e5}, "max_simulations"),
        ({"max_seconds": 1}, "max_seconds"),
        ({}, "stalled"),
    ],
)
def test_unreachable_tolerance_returns_the_last_population(limit, reason):
    posterior = jabc.pmc(KEY, UNREACHABLE, 0.0, schedule=Fixed([3, 2, 0.5]), **limit)
    assert (posterior.stop_reason, posterior.tolerance, len(posterior.history)) == (reason, 2, 2)
    assert_moments(posterior, "theta", 0, unreachable_sd(2))
    # That sd is 7.5% above the exact posterior's.
    assert "The tolerance's estimated error is under 0.1 posterior sds" in str(posterior)
    if "max_simulations" in limit:
        assert 95_000 < posterior.num_simulations <= 100_000


@pytest.mark.slow
def test_a_last_population_that_is_far_too_wide_is_reported():
    with pytest.warns(jabc.JabcWarning, match="large error: the sd .* Raise max_simulations"):
        posterior = jabc.pmc(
            KEY, UNREACHABLE, 0.0, schedule=Fixed([5, 4, 0.5]), max_simulations=1e5
        )
    widening = unreachable_sd(4) / 0.5**0.5
    assert posterior.diagnostics["tolerance_error"] == pytest.approx(
        widening - 1, abs=4 * widening / posterior.ess**0.5
    )


def test_no_population_is_an_error():
    with pytest.raises(jabc.JabcError, match=r"100,000 simulations only 0 .* tolerance 0.5"):
        jabc.pmc(KEY, UNREACHABLE, 0.0, schedule=Fixed([0.5, 0.4, 0.3]), max_simulations=10**5)


@pytest.mark.slow
def test_constant_added_to_the_distance_changes_nothing():
    posterior = jabc.pmc(KEY, UNREACHABLE, 0.0)
    assert posterior.stop_reason == "stable"
    assert_moments(posterior, "theta", 0, 0.5**0.5, bias=0.01)


@pytest.mark.slow
def test_discrete_distance_with_a_floor():
    posterior = jabc.pmc(KEY, COUNTS, 2.5)
    assert (posterior.stop_reason, posterior.tolerance) == ("tolerance_floor", 0.5)
    assert "cannot fall" in str(posterior)
    # Counts of 2 and 3 have chances 1/8 and 1/16, and posterior means 3/2 and 2.
    assert_mean(posterior, "rate", 5 / 3)
    assert_evidence(posterior, math.log(3 / 16))


def test_discrete_distance_reaches_zero():
    posterior = jabc.pmc(KEY, COUNTS, 2.0)
    assert (posterior.stop_reason, posterior.tolerance) == ("exact_match", 0)
    assert_moments(posterior, "rate", 3 / 2, 3**0.5 / 2)
    assert_evidence(posterior, math.log(1 / 8))
    # The first tolerance falls on a tie, and closer draws must not be preferred within it.
    first = posterior.history[0]
    assert first.tolerance == 1
    assert_mean(jabc.Posterior(first.particles, first.weights), "rate", (4 + 3 + 2) / 7)


def test_distance_that_never_varies_is_flagged():
    model = jabc.Model(NORMAL, add_noise, distance=lambda x, y: 1.0 * (x != y + 99))
    with pytest.warns(jabc.JabcWarning, match="only the prior"):
        assert jabc.pmc(KEY, model, 0.0).stop_reason == "tolerance_floor"


@pytest.mark.parametrize("observed", [0.0, 0.7])
def test_deterministic_simulator_collapses(observed):
    model = jabc.Model(NORMAL, identity)
    posterior = jabc.pmc(KEY, model, observed)
    assert posterior.stop_reason == "collapsed"
    assert np.abs(posterior.particles["theta"] - observed).max() < 2e-3
    assert posterior.num_simulations < 60_000


@jax.jit
def identity(key, params):
    return params["theta"]


@pytest.mark.slow
def test_deterministic_simulator_with_a_misfit_finds_the_best_fit():
    model = jabc.Model(NORMAL, identity, distance=lambda x, y: 1000 + jnp.abs(x - y))
    posterior = jabc.pmc(KEY, model, 0.7)
    assert posterior.stop_reason == "collapsed"
    assert np.abs(posterior.particles["theta"] - 0.7).max() < 0.005


@pytest.mark.slow
def test_small_mode_is_noticed_under_noise():
    """Near the false minimum noise hides all else, but the true mode has the smallest distances."""

    def simulator(key, params):
        return jnp.where(jnp.abs(params["theta"] - 2) < 0.03, 0, 5) + 0.3 * jax.random.normal(key)

    model = jabc.Model(NORMAL, simulator)
    for seed in range(20):
        posterior = jabc.pmc(jax.random.key(seed), model, 0.0)
        assert np.abs(posterior.particles["theta"] - 2).max() <= 0.03001


@pytest.mark.slow
def test_thin_ring_is_resolved():
    """No marginal changes as the ring narrows."""

    def simulator(key, params):
        return jnp.linalg.norm(params["theta"]) + 0.01 * jax.random.normal(key)

    model = jabc.Model({"theta": dist.Uniform(-2.0, 2.0).expand([2])}, simulator)
    posterior = jabc.pmc(KEY, model, 1.0)
    radius = np.linalg.norm(posterior.particles["theta"], axis=1)
    assert posterior.tolerance < 0.01
    assert_mean(posterior, (radius - 1) ** 2, 0.01**2 + posterior.tolerance**2 / 3)


@pytest.mark.slow
def test_many_summaries_never_pass_for_stable():
    model = jabc.Model(NORMAL, lambda key, params: params["theta"] + jax.random.normal(key, (20,)))
    posterior = jabc.pmc(KEY, model, np.zeros(20), num_particles=200)
    assert posterior.stop_reason == "acceptance_rate"
    assert posterior.history[-1].acceptance_rate < 1e-3


def combined(tolerance=1e-9, generations=99, rate=1e-5, simulations=10**9):
    """One structure, so one compilation."""
    return (
        stopping.Tolerance(tolerance)
        | stopping.Generations(generations)
        | stopping.AcceptanceRate(rate)
        | stopping.Simulations(simulations)
        | stopping.Seconds(600)
    )


def run_until(stop):
    posterior = jabc.pmc(KEY, gaussian(), 1.0, schedule=Quantile(0.6), stop=stop)
    mean, sd, log_evidence = gaussian_abc(posterior.tolerance)
    assert_moments(posterior, "theta", mean, sd)
    assert_evidence(posterior, log_evidence)
    return posterior


def test_target_tolerance_is_met_exactly():
    posterior = run_until(combined(tolerance=0.123))
    assert (posterior.stop_reason, posterior.tolerance) == ("target_tolerance", np.float32(0.123))


def test_generations_and_the_fixed_quantile():
    posterior = run_until(combined(generations=4))
    assert (posterior.stop_reason, len(posterior.history)) == ("max_generations", 4)
    evidences = [gaussian_abc(each.tolerance)[2] for each in posterior.history]
    assert np.exp(np.diff(evidences)) == pytest.approx(0.6, abs=4 * (0.24 / 900) ** 0.5)


def test_acceptance_rate():
    posterior = run_until(combined(rate=0.05))
    before, last = posterior.history[-2:]
    assert posterior.stop_reason == "acceptance_rate"
    assert last.acceptance_rate < 0.05 <= before.acceptance_rate


def test_simulations_are_a_strict_budget():
    posterior = run_until(list(combined(simulations=77_777)._members()))
    assert posterior.stop_reason == "max_simulations"
    assert 74_000 <= posterior.num_simulations <= 77_777


def interrupt_at(monkeypatch, generation):
    advance = DeviceBackend.advance

    def interrupted(self, state, *limits):
        if state.pending.number == generation:
            raise KeyboardInterrupt
        return advance(self, state, *limits)

    monkeypatch.setattr(DeviceBackend, "advance", interrupted)


def test_ctrl_c(monkeypatch):
    whole = jabc.pmc(KEY, gaussian(), 1.0)
    interrupt_at(monkeypatch, 3)
    posterior = jabc.pmc(KEY, gaussian(), 1.0)
    assert (posterior.stop_reason, posterior.tolerance) == (
        "interrupted",
        whole.history[1].tolerance,
    )
    assert_moments(posterior, "theta", *gaussian_abc(posterior.tolerance)[:2])
    interrupt_at(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        jabc.pmc(KEY, gaussian(), 1.0)


@pytest.mark.slow
def test_ten_particles_end_with_a_warning():
    for seed in range(20):
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = jabc.pmc(jax.random.key(seed), gaussian(), 1.0, num_particles=10)
        said = [str(each.message) for each in caught]
        assert any("effective sample size is low" in each for each in said)
        # Whichever warning is read first, its first cure is the one that matters.
        assert all(". Use more particles" in each for each in said)
        assert np.isfinite(posterior.mean()["theta"])
        assert all(a.tolerance >= b.tolerance for a, b in itertools.pairwise(posterior.history))
