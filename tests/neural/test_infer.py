"""`infer` against exact posteriors. Models share their sizes, since each new size compiles.

A learned density has an error of its own, which falls as one over the root of the simulations
near the data. The limits are about four times that, in units of the posterior's sd.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, assert_moments, assert_same_draws, gaussian, kolmogorov_distance

import jabc
from jabc.neural import estimators, local


def scalar(simulator, prior=None):
    return jabc.Model({"theta": prior or dist.Normal(0.0, 1.0)}, simulator)


def noise(key):
    return jax.random.normal(key)


def distance_to(posterior, cdf):
    return kolmogorov_distance(posterior.particles["theta"], posterior.weights, cdf)


@pytest.fixture(scope="module")
def fitted():
    return jabc.infer(KEY, gaussian(), 1.0, max_simulations=8000)


def test_the_gaussian_posterior(fitted):
    assert_moments(fitted, "theta", 0.5, 0.5**0.5, bias=0.07)
    assert fitted.num_simulations == sum(each.num_simulations for each in fitted.history) == 8000
    assert (fitted.stop_reason, fitted.tolerance) == ("max_simulations", None)


def test_the_table_gives_the_learning_error_and_no_ess(fitted):
    error = fitted.diagnostics["learning_error"]
    assert 0.005 < error < 0.15
    assert f"estimated error is {error:.2f} posterior sds" in str(fitted)
    assert "Effective sample size" not in str(fitted)


@pytest.mark.slow
def test_a_key_gives_one_result(fitted):
    assert_same_draws(fitted, jabc.infer(KEY, gaussian(), 1.0, max_simulations=8000))


def test_the_result_is_stored_and_drawn(fitted, tmp_path):
    fitted.save(tmp_path / "result.nc")
    loaded = jabc.load(tmp_path / "result.nc")
    assert_same_draws(fitted, loaded)
    assert (loaded.diagnostics, str(loaded)) == (fitted.diagnostics, str(fitted))
    assert loaded.plot_generations().axes
    assert loaded.plot_history().axes


@pytest.mark.slow
def test_two_narrow_modes_keep_their_unequal_masses():
    model = scalar(lambda key, p: p["theta"] ** 2 + 0.05 * noise(key), dist.Normal(0.5, 1.0))
    posterior = jabc.infer(KEY, model, 1.0, max_simulations=10_000)
    grid = np.linspace(-2, 2, 8001)
    masses = np.cumsum(stats.norm.pdf(grid, 0.5) * stats.norm.pdf(grid**2, 1, 0.05))
    assert distance_to(posterior, lambda x: np.interp(x, grid, masses / masses[-1])) < 0.05
    # The prior was cut. A rough first fit may keep all between the modes, which is 0.67 of it.
    assert min(posterior.diagnostics["regions"]) < 0.85


@pytest.mark.slow
def test_failures_are_counted_and_cut_the_posterior():
    model = scalar(lambda key, p: jnp.where(p["theta"] < 0, jnp.nan, p["theta"] + noise(key)))
    with pytest.warns(jabc.JabcWarning, match="simulations failed"):
        posterior = jabc.infer(KEY, model, 1.0, max_simulations=10_000)
    exact = stats.truncnorm(-(0.5**0.5), np.inf, 0.5, 0.5**0.5)
    assert distance_to(posterior, exact.cdf) < 0.05
    assert posterior.diagnostics["particles"] == "adjusted"


@pytest.mark.slow
def test_a_bound_holds():
    model = scalar(lambda key, p: p["theta"] + 0.1 * noise(key), dist.Uniform(0.0, 1.0))
    posterior = jabc.infer(KEY, model, 0.0, max_simulations=8000)
    assert posterior.particles["theta"].min() >= 0
    assert distance_to(posterior, stats.halfnorm(scale=0.1).cdf) < 0.05


@pytest.mark.slow
def test_enough_exact_matches_are_the_posterior():
    prior = {"n": dist.DiscreteUniform(1, 12)}
    model = jabc.Model(
        prior,
        lambda key, p: jnp.sum(jax.random.bernoulli(key, 0.5, (12,)) * (jnp.arange(12) < p["n"])),
    )
    posterior = jabc.infer(KEY, model, 3, max_simulations=20_000)
    assert (posterior.stop_reason, posterior.tolerance) == ("exact_match", 0)
    sizes = np.arange(1, 13)
    chances = stats.binom.pmf(3, sizes, 0.5) / stats.binom.pmf(3, sizes, 0.5).sum()
    assert_moments(posterior, "n", 6.634, np.sqrt(chances @ (sizes - 6.634) ** 2))


@pytest.mark.slow
# No network describes a pile, so they may well disagree on it. The share must be right anyway.
@pytest.mark.filterwarnings("ignore:The posterior has separate modes")
def test_mass_piled_on_the_edge_of_the_prior_is_kept():
    model = scalar(lambda key, p: p["theta"] + 0.05 * noise(key), dist.Beta(0.1, 0.1))
    posterior = jabc.infer(KEY, model, 1.0, max_simulations=10_000)
    gaps = stats.beta(0.1, 0.1).ppf((np.arange(100_000) + 0.5) / 100_000)
    exact = np.average(gaps < 1e-4, weights=stats.norm.pdf(gaps, 0, 0.05))
    assert posterior.weights @ (posterior.particles["theta"] > 1 - 1e-4) == pytest.approx(
        exact, abs=0.06
    )


@pytest.mark.slow
def test_host_data_that_float32_blurs_are_warned_of():
    model = scalar(jabc.HostSimulator(lambda rng, p: 1e9 + rng.normal(p["theta"])))
    with pytest.warns(jabc.JabcWarning, match="float32 cannot tell apart"):
        jabc.infer(KEY, model, 1e9 + 1, max_simulations=4000)


@pytest.mark.slow
def test_data_out_of_reach_are_warned_of():
    model = scalar(lambda key, p: p["theta"] + 0.1 * noise(key), dist.Uniform(0.0, 1.0))
    with pytest.warns(jabc.JabcWarning) as caught:
        posterior = jabc.infer(KEY, model, 2.0, max_simulations=2000)
    assert "outside what the simulator produces" in str(caught[0].message)
    assert "outside what the simulator" in " ".join(str(posterior).split())


def test_a_tiny_budget_is_given_only_cures_that_infer_has():
    with pytest.warns(jabc.JabcWarning) as caught:
        posterior = jabc.infer(KEY, gaussian(), 1.0, max_simulations=300)
    assert "effective sample size is low" in str(caught[-1].message)
    assert all(str(each.message).endswith("Raise max_simulations.") for each in caught)
    assert "Effective sample size" in str(posterior)


@pytest.mark.usefixtures("brief_training")
def test_a_narrow_mode_beside_a_wide_one_keeps_its_mass_and_width():
    def simulator(key, params):
        t = params["theta"]
        return jnp.where(t > 0, t - 5 + 0.005 * noise(key), t + 5 + 0.5 * noise(key))

    posterior = jabc.infer(KEY, scalar(simulator, dist.Uniform(-10, 10)), 0.0, max_simulations=5000)
    is_narrow = posterior.particles["theta"] > 0
    assert posterior.weights @ is_narrow == pytest.approx(0.5, abs=0.08)
    assert posterior.particles["theta"][is_narrow].std() == pytest.approx(0.005, rel=0.2)
    assert "contradict the networks" in posterior.diagnostics["notes"][0]


@pytest.mark.usefixtures("brief_training")
def test_networks_that_disagree_on_the_modes_are_added_to_and_warned_of(monkeypatch):
    """Each NPE is taught with its own wrong odds on the sign, which the data do not tell."""
    odds, teach = [], estimators.NeuralPosterior.of.__func__

    def misled(cls, rng, table, *arguments):
        odds.append(0.25 if len(odds) % 2 else 4)
        factors = np.where(table.coordinates[:, 0] > 0, odds[-1], 1)
        return teach(cls, rng, table._replace(importance=table.importance * factors), *arguments)

    def misled_anew(self, rng, table, max_steps):
        odds[:] = odds[:1]
        return self.of(rng, table, self.embedding, max_steps, self.density.frame)

    monkeypatch.setattr(estimators.NeuralPosterior, "of", classmethod(misled))
    monkeypatch.setattr(estimators.NeuralPosterior, "anew", misled_anew)
    monkeypatch.setattr(estimators.NeuralLikelihood, "of", lambda *_: None)
    monkeypatch.setattr(local, "correction", lambda *_: None)
    model = scalar(lambda key, p: jnp.abs(p["theta"]) + 0.1 * noise(key))
    with pytest.warns(jabc.JabcWarning) as caught:
        posterior = jabc.infer(KEY, model, 1.0, max_simulations=1500)
    said = " ".join(str(each.message) for each in caught)
    assert "shares may be off" in said
    assert "independently trained networks disagree" in said
    # Alone, they would give 0.8 and 0.2.
    assert posterior.diagnostics["mode_share_error"] == pytest.approx(0.6 / 2**0.5, abs=0.15)
    assert posterior.weights @ (posterior.particles["theta"] > 0) == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
def test_data_in_the_priors_tail_that_later_rounds_reach_get_only_a_note():
    model = scalar(lambda key, p: p["theta"] + 0.2 * noise(key))
    posterior = jabc.infer(KEY, model, 4.5, max_simulations=5000)
    assert_moments(posterior, "theta", 4.5 / 1.04, 0.2 / 1.04**0.5, bias=0.1)
    assert "later rounds reached them" in posterior.diagnostics["notes"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize(
    "simulator",
    [
        jabc.HostSimulator(lambda rng, p: np.exp(p["theta"]), deterministic=True),
        lambda key, p: jnp.exp(p["theta"]),
    ],
)
def test_a_simulator_without_noise_gives_its_solution_and_says_so(simulator):
    with pytest.warns(jabc.JabcWarning, match="no noise, so the data fix"):
        posterior = jabc.infer(KEY, scalar(simulator), 2.0, max_simulations=10_000)
    assert posterior.mean()["theta"] == pytest.approx(np.log(2), abs=1e-3)
    assert posterior.num_simulations == 10_000


@pytest.mark.usefixtures("brief_training")
def test_a_simplex_and_a_derived_parameter():
    def prior():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("two", shares[:2].sum())

    def simulator(key, params):
        edges = jnp.cumsum(params["shares"])[:2]
        kinds = jnp.sum(jax.random.uniform(key, (40, 1)) > edges, axis=1)
        return jnp.bincount(kinds, length=3)

    posterior = jabc.infer(KEY, jabc.Model(prior, simulator), [20, 12, 8], max_simulations=5000)
    exact = stats.beta(34, 9)
    assert_moments(posterior, "two", exact.mean(), exact.std(), bias=0.25)
    assert posterior.diagnostics["learning_error"] < 0.22


def test_data_that_a_simulator_without_noise_misses_get_its_best_fit():
    model = scalar(lambda key, p: jnp.full(2, p["theta"]))
    with pytest.warns(jabc.JabcWarning, match="no simulation reproduces"):
        posterior = jabc.infer(KEY, model, np.array([0.4, 0.6]), max_simulations=10_000)
    assert posterior.mean()["theta"] == pytest.approx(0.5, abs=0.005)


def test_a_small_budget_falls_back_and_says_so():
    with pytest.warns(jabc.JabcWarning) as caught:
        posterior = jabc.infer(KEY, gaussian(), 1.0, max_simulations=390)
    assert "fewer than the 400 that training needs" in str(caught[0].message)
    assert posterior.num_simulations == 390
    assert_moments(posterior, "theta", 0.5, 0.5**0.5, bias=0.1)


@pytest.mark.slow
def test_a_host_simulator_is_called_exactly_so_often_with_its_retries():
    calls = []

    def flaky(rng, params):
        calls.append(None)
        if len(calls) % 50 == 0:
            raise OSError("busy")
        return rng.normal(params["theta"])

    model = scalar(jabc.HostSimulator(flaky, retries=2))
    with pytest.warns(jabc.JabcWarning, match="repeated"):
        posterior = jabc.infer(KEY, model, 1.0, max_simulations=4000)
    assert posterior.num_simulations == len(calls) == 4000
    assert_moments(posterior, "theta", 0.5, 0.5**0.5, bias=0.1)


def test_ctrl_c_returns_the_last_round():
    calls = []

    def impatient(rng, params):
        calls.append(None)
        if len(calls) > 1500:
            raise KeyboardInterrupt
        return rng.normal(params["theta"])

    posterior = jabc.infer(KEY, scalar(jabc.HostSimulator(impatient)), 1.0, max_simulations=10_000)
    assert posterior.stop_reason == "interrupted"
    assert len(posterior.simulations) == 1500
    assert_moments(posterior, "theta", 0.5, 0.5**0.5, bias=0.2)


@pytest.mark.slow
def test_awkward_features_and_a_dependent_prior():
    def prior():
        top = numpyro.sample("top", dist.Uniform(0.0, 1.0))
        numpyro.sample("theta", dist.Uniform(0.0, top))

    def simulator(key, params):
        keys = jax.random.split(key)
        signal = params["theta"] + 0.05 * noise(keys[0])
        return {
            "twice": jnp.full(2, 1e6 * signal),
            "constant": 7.0,
            "wild": jax.random.cauchy(keys[1]) ** 3,
        }

    observed = {"twice": np.full(2, 3e5), "constant": 7.0, "wild": 2.0}
    posterior = jabc.infer(KEY, jabc.Model(prior, simulator), observed, max_simulations=12_000)
    assert np.all(posterior.particles["theta"] <= posterior.particles["top"])
    grid = np.linspace(1e-4, 1, 10_000)
    masses = np.cumsum(-np.log(grid) * stats.norm.pdf(grid, 0.3, 0.05))
    assert distance_to(posterior, lambda x: np.interp(x, grid, masses / masses[-1])) < 0.05


@pytest.mark.slow
def test_the_spread_of_a_long_sample_is_learned_from_its_statistics():
    model = scalar(
        lambda key, p: jax.random.normal(key, (60,)) / jnp.sqrt(p["theta"]), dist.Gamma(2.0, 1.0)
    )
    observed = np.random.default_rng(0).normal(size=60)
    posterior = jabc.infer(KEY, model, observed, max_simulations=20_000)
    exact = stats.gamma(32, scale=1 / (1 + np.sum(observed**2) / 2))
    assert distance_to(posterior, exact.cdf) < 0.11
    assert "statistics" in posterior.diagnostics["learned_from"]


@pytest.mark.slow
def test_the_density_adjustment_mends_a_wide_tolerance():
    model = scalar(lambda key, p: p["theta"] ** 2 + 0.05 * noise(key), dist.Normal(0.5, 1.0))
    options = {"num_particles": 5000, "tolerance": 0.8, "adjust": jabc.adjustments.Density()}
    posterior = jabc.rejection(KEY, model, 1.0, **options)
    grid = np.linspace(-2, 2, 8001)
    masses = np.cumsum(stats.norm.pdf(grid, 0.5) * stats.norm.pdf(grid**2, 1, 0.05))
    assert distance_to(posterior, lambda x: np.interp(x, grid, masses / masses[-1])) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_float64_keeps_its_digits():
    model = scalar(lambda key, p: p["theta"] + noise(key), dist.Normal(1e9, 1.0))
    posterior = jabc.infer(KEY, model, 1e9 + 1, max_simulations=4000)
    assert_moments(posterior, "theta", 1e9 + 0.5, 0.5**0.5, bias=0.1)


@pytest.mark.parametrize(
    ("model", "observed", "budget", "message"),
    [
        (gaussian(), 1.0, 5, "max_simulations must be a whole number of at least 20"),
        (gaussian(), [1.0, 2.0], 1000, r"shape \(2,\)"),
        (gaussian(), np.nan, 1000, "is missing"),
        (scalar(lambda key, p: jnp.nan * p["theta"]), 1.0, 1000, "Only 0 of 1,000 simulations"),
        (scalar(lambda key, p: jnp.zeros(2**21)), np.zeros(2**21), 1000, "1,048,576 numbers"),
    ],
)
def test_mistakes_are_named(model, observed, budget, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.infer(KEY, model, observed, max_simulations=budget)
