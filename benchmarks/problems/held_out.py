"""Everyday problems from the sciences, written without sight of the samplers' code."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jabc
from problems import ABC, Case, linear_normal, on_grid, problem


def _case(model, observed, exact, budget=1_000_000, shares=()):
    return Case(model, observed, *exact, shares=shares, options={"max_simulations": budget})


def _midpoints(low, high, size=1000):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def _share(log_density, is_inside, *axes):
    points = np.meshgrid(*axes, indexing="ij")
    return special.softmax(log_density(*points))[is_inside(*points)].sum()


@problem(*ABC)
def prevalence_by_an_imperfect_test():
    """Three positives in 120, about as many as the false ones alone would give."""

    def chance(prevalence):
        return 0.9 * prevalence + 0.02 * (1 - prevalence)

    def simulator(key, params):
        return jax.random.bernoulli(key, chance(params["prevalence"]), (120,))

    model = jabc.Model({"prevalence": dist.Uniform(0.0, 1.0)}, simulator, summary=jnp.sum)
    exact = on_grid(lambda p: stats.binom.logpmf(3, 120, chance(p)), _midpoints(0, 1, 10_000))
    return _case(model, np.arange(120) < 3, exact)


@problem(*ABC)
def largest_serial_number():
    """Ten draws with replacement from 1 to `total`."""

    def simulator(key, params):
        return 1 + jnp.floor(params["total"] * jax.random.uniform(key, (10,)))

    model = jabc.Model({"total": dist.DiscreteUniform(1, 2000)}, simulator, summary=jnp.max)
    observed = np.array([61.0, 19, 140, 88, 7, 123, 45, 102, 77, 30])
    return _case(model, observed, on_grid(lambda total: -10 * np.log(total), np.arange(140, 2001)))


@problem(*ABC)
def distance_from_a_parallax():
    """A skewed posterior, and simulations with a long tail on the other side."""

    def simulator(key, params):
        return 1 / params["kiloparsecs"] + 0.1 * jax.random.normal(key)

    def log_density(kiloparsecs):
        return stats.norm.logpdf(0.4, 1 / kiloparsecs, 0.1) - kiloparsecs / 2

    model = jabc.Model({"kiloparsecs": dist.Exponential(0.5)}, simulator)
    return _case(model, 0.4, on_grid(log_density, _midpoints(0, 60, 20_000)))


@problem(*ABC)
def concentration_over_six_decades():
    """The noise is in proportion to the signal."""

    def simulator(key, params):
        return params["molar"] * jnp.exp(0.3 * jax.random.normal(key))

    def log_density(molar):
        return stats.norm.logpdf(np.log(2e-8), np.log(molar), 0.3) - np.log(molar)

    model = jabc.Model({"molar": dist.LogUniform(1e-9, 1e-3)}, simulator)
    return _case(model, 2e-8, on_grid(log_density, _midpoints(1e-9, 2e-7, 10_000)))


@problem(*ABC)
def weak_assay_beside_room_pressure():
    def simulator(key, params):
        noise = jax.random.normal(key, (2,))
        return {"assay": params["effect"] + 1.2 * noise[0], "pascals": 101_325 + 800 * noise[1]}

    model = jabc.Model({"effect": dist.Laplace(0.0, 1.0)}, simulator)
    exact = on_grid(lambda t: stats.norm.logpdf(2.5, t, 1.2) - np.abs(t), _midpoints(-12, 12))
    return _case(model, {"assay": 2.5, "pascals": 100_400.0}, exact)


@problem(*ABC)
def two_readings_that_disagree():
    """One reading in ten is an outlier, and either of these may be it."""

    def simulator(key, params):
        first, second = jax.random.split(key)
        sds = jnp.where(jax.random.bernoulli(first, 0.1, (2,)), 5.0, 0.4)
        return params["level"] + sds * jax.random.normal(second, (2,))

    def log_density(level):
        fits = [
            0.9 * stats.norm.pdf(x, level, 0.4) + 0.1 * stats.norm.pdf(x, level, 5) for x in (1, 5)
        ]
        return np.log(fits).sum(axis=0) + stats.norm.logpdf(level, 0, 4)

    axis = _midpoints(-25, 25, 5000)
    shares = ((lambda p: p["level"] > 3, _share(log_density, lambda level: level > 3, axis)),)
    model = jabc.Model({"level": dist.Normal(0.0, 4.0)}, simulator)
    return _case(model, np.array([1.0, 5.0]), on_grid(log_density, axis), shares=shares)


@problem(*ABC)
def aliased_frequency():
    times, observed = np.array([1.0, 2.3]), np.array([0.6, -0.5])

    def simulator(key, params):
        return jnp.cos(params["frequency"] * times) + 0.15 * jax.random.normal(key, (2,))

    def log_density(frequency):
        return stats.norm.logpdf(observed, np.cos(frequency[:, None] * times), 0.15).sum(axis=1)

    axis = _midpoints(0, 15, 6000)
    shares = ((lambda p: p["frequency"] < 3, _share(log_density, lambda f: f < 3, axis)),)
    model = jabc.Model({"frequency": dist.Uniform(0.0, 15.0)}, simulator)
    return _case(model, observed, on_grid(log_density, axis), shares=shares)


@problem(*ABC)
def sample_and_blank_share_a_drift():
    """Nearly all that the two summaries know is in their difference."""

    def simulator(key, params):
        noise = jax.random.normal(key, (3,))
        return jnp.array([params["signal"], 0.0]) + 20 * noise[0] + 0.2 * noise[1:]

    observed = np.array([14.5, 12.0])
    whiten = np.linalg.inv(np.linalg.cholesky(400 + 0.04 * np.eye(2)))
    exact = linear_normal(whiten @ [[1], [0]], 1.0, whiten @ observed, 3.0)
    return _case(jabc.Model({"signal": dist.Normal(0.0, 3.0)}, simulator), observed, exact)


@problem(*ABC)
def survey_with_tagged_animals():
    """A count of the untagged, beside the fraction seen of 40 tagged ones."""

    def simulator(key, params):
        first, second = jax.random.split(key)
        return {
            "count": jax.random.poisson(first, params["abundance"] * params["detection"]),
            "resighted": jax.random.bernoulli(second, params["detection"], (40,)).mean(),
        }

    def log_density(abundance, detection):
        tagged = stats.binom.logpmf(15, 40, detection)
        return stats.poisson.logpmf(310, abundance * detection) + tagged

    prior = {"abundance": dist.Uniform(50.0, 3000.0), "detection": dist.Uniform(0.0, 1.0)}
    exact = on_grid(log_density, _midpoints(50, 3000), _midpoints(0, 1))
    return _case(jabc.Model(prior, simulator), {"count": 310, "resighted": 0.375}, exact)


@problem(*ABC)
def enzyme_kinetics_in_numpy():
    """Michaelis and Menten's rate at two concentrations, with errors of 8%."""
    substrate, observed = np.array([0.5, 20.0]), np.array([21.0, 108.0])

    def rates(km, vmax):
        return np.asarray(vmax)[..., None] * substrate / (np.asarray(km)[..., None] + substrate)

    def simulator(rng, params):
        means = rates(params["km"], params["vmax"])
        return rng.normal(means, 0.08 * means)

    def log_density(km, vmax):
        means = rates(km, vmax)
        fit = stats.norm.logpdf(observed, means, 0.08 * means).sum(axis=-1)
        return fit + stats.lognorm.logpdf(km, 1.5)

    prior = {"km": dist.LogNormal(0.0, 1.5), "vmax": dist.Uniform(1.0, 500.0)}
    model = jabc.Model(prior, jabc.HostSimulator(simulator, block_size=1000))
    exact = on_grid(log_density, _midpoints(0, 12, 600), _midpoints(40, 300, 600))
    return _case(model, observed, exact, 500_000)


@problem(*ABC)
def decay_with_a_chi_square():
    """The user's distance is a sum of squares, with no root."""
    times, errors, observed = np.array([1.0, 8.0]), np.array([20.0, 5.0]), np.array([410.0, 70.0])

    def simulator(key, params):
        curve = params["amplitude"] * jnp.exp(-times / params["lifetime"])
        return curve + errors * jax.random.normal(key, (2,))

    def chi_square(simulated, seen):
        return jnp.sum(((simulated - seen) / errors) ** 2)

    def log_density(amplitude, lifetime):
        curve = amplitude[..., None] * np.exp(-times / lifetime[..., None])
        return stats.norm.logpdf(observed, curve, errors).sum(axis=-1)

    prior = {"amplitude": dist.Uniform(0.0, 2000.0), "lifetime": dist.Uniform(0.5, 20.0)}
    exact = on_grid(log_density, _midpoints(300, 800, 400), _midpoints(2, 7, 400))
    return _case(jabc.Model(prior, simulator, distance=chi_square), observed, exact)


@problem(*ABC)
def two_rates_that_can_swap():
    """Only their sum and product are seen. The priors favour one order."""

    def simulator(key, params):
        a, b = params["absorption"], params["clearance"]
        return jnp.array([a + b, a * b]) + 0.08 * jax.random.normal(key, (2,))

    def log_density(a, b):
        fit = stats.norm.logpdf(2.5, a + b, 0.08) + stats.norm.logpdf(1, a * b, 0.08)
        return fit - 0.5 * a - 1.2 * b

    prior = {"absorption": dist.Exponential(0.5), "clearance": dist.Exponential(1.2)}
    axes = _midpoints(0, 4, 600), _midpoints(0, 4, 600)
    shares = ((lambda p: p["absorption"] > p["clearance"], _share(log_density, np.greater, *axes)),)
    model = jabc.Model(prior, simulator)
    return _case(model, np.array([2.5, 1.0]), on_grid(log_density, *axes), shares=shares)


@problem(*ABC)
def molecules_in_a_spot():
    """A whole number of emitters, with a rough measurement of one alone."""

    def simulator(key, params):
        means = params["brightness"] * jnp.array([params["emitters"], 1])
        return means + np.array([15.0, 25.0]) * jax.random.normal(key, (2,))

    def log_density(brightness, emitters):
        spot = stats.norm.logpdf(520, brightness * emitters, 15)
        return spot + stats.norm.logpdf(115, brightness, 25)

    prior = {"brightness": dist.Uniform(20.0, 300.0), "emitters": dist.DiscreteUniform(1, 12)}
    axes = _midpoints(20, 300), np.arange(1, 13)
    shares = ((lambda p: p["emitters"] == 4, _share(log_density, lambda _, n: n == 4, *axes)),)
    model = jabc.Model(prior, simulator)
    return _case(model, np.array([520.0, 115.0]), on_grid(log_density, *axes), shares=shares)


@problem(*ABC)
def quadratic_calibration():
    """The summaries are the fitted coefficients: sufficient, correlated, and in three units."""
    design, sds = np.vander(np.linspace(0, 100, 15), 3, increasing=True), np.array([5, 0.5, 0.005])
    fit = np.linalg.pinv(design)

    def simulator(key, params):
        return design @ params["coefficients"] + jax.random.normal(key, (15,))

    prior = {"coefficients": dist.Normal(0.0, jnp.asarray(sds))}
    observed = np.random.default_rng(3).normal(design @ [2, 0.4, -0.002], 1)
    model = jabc.Model(prior, simulator, summary=lambda y: fit @ y)
    return _case(model, observed, linear_normal(design, 1.0, observed, sds))


@problem(*ABC)
def five_clinics_of_unequal_size():
    patients, cured = np.array([4, 9, 15, 30, 60]), np.array([4, 2, 9, 3, 41])
    clinic = np.repeat(np.arange(5), patients)

    def simulator(key, params):
        return jax.random.bernoulli(key, params["cure"][clinic]) @ np.eye(5)[clinic]

    model = jabc.Model({"cure": dist.Uniform(0.0, 1.0).expand([5])}, simulator)
    exact = stats.beta(1 + cured, 1 + patients - cured)
    return _case(model, cured.astype(float), (exact.mean(), exact.std()))


@problem(*ABC)
def raw_walk_with_drift_and_volatility():
    def simulator(key, params):
        return jnp.cumsum(params["drift"] + params["volatility"] * jax.random.normal(key, (20,)))

    steps = np.random.default_rng(4).normal(0.5, 0.8, 20)

    def log_density(drift, volatility):
        fit = sum(stats.norm.logpdf(step, drift, volatility) for step in steps)
        return fit + stats.norm.logpdf(drift)

    prior = {"drift": dist.Normal(0.0, 1.0), "volatility": dist.Uniform(0.1, 3.0)}
    exact = on_grid(log_density, _midpoints(-2, 3, 300), _midpoints(0.1, 3, 300))
    return _case(jabc.Model(prior, simulator), steps.cumsum(), exact, 500_000)


@problem(*ABC)
def waiting_times_by_wasserstein():
    def simulator(key, params):
        return jax.random.exponential(key, (25,)) / params["rate"]

    observed = np.random.default_rng(5).exponential(2.5, 25)
    prior = {"rate": dist.Exponential(1.0)}
    model = jabc.Model(prior, simulator, distance=jabc.distances.Wasserstein())
    exact = stats.gamma(26, scale=1 / (1 + observed.sum()))
    return _case(model, observed, (exact.mean(), exact.std()), 500_000)


@problem(*ABC)
def smooth_profile_at_twenty_depths():
    """A Gaussian process, seen with more noise at each depth."""
    depths, noise = np.arange(20), np.linspace(0.4, 1.2, 20)
    covariance = np.exp(-np.abs(depths[:, None] - depths) / 8)
    model = jabc.Model(
        {"profile": dist.MultivariateNormal(jnp.zeros(20), jnp.asarray(covariance))},
        lambda key, p: p["profile"] + noise * jax.random.normal(key, (20,)),
    )
    observed = np.random.default_rng(6).normal(np.cos(depths / 5), noise)
    gain = covariance @ np.linalg.inv(covariance + np.diag(noise**2))
    exact = gain @ observed, np.sqrt(np.diag(covariance - gain @ covariance))
    return _case(model, observed, exact, 500_000)


@problem("infer")
def deaths_by_dose():
    log_doses = np.linspace(-2, 2, 30)

    def simulator(key, params):
        chances = jax.nn.sigmoid(params["slope"] * (log_doses - params["median"]))
        return jax.random.bernoulli(key, chances).astype(float)

    died = np.random.default_rng(7).random(30) < special.expit(2 * (log_doses - 0.4))

    def log_density(median, slope):
        logits = slope[..., None] * (log_doses - median[..., None])
        return special.log_expit(np.where(died, logits, -logits)).sum(axis=-1) - median**2 / 2

    prior = {"median": dist.Normal(0.0, 1.0), "slope": dist.Uniform(0.2, 6.0)}
    exact = on_grid(log_density, _midpoints(-5, 5, 400), _midpoints(0.2, 6, 200))
    return _case(jabc.Model(prior, simulator), died.astype(float), exact, 3000)


@problem("infer")
def correlation_of_raw_pairs():
    """Neither column alone says anything."""

    def simulator(key, params):
        (x, noise), rho = jax.random.normal(key, (2, 25)), params["rho"]
        return jnp.column_stack([x, rho * x + jnp.sqrt(1 - rho**2) * noise])

    observed = np.random.default_rng(8).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 25)

    def log_density(rho):
        return sum(stats.norm.logpdf(y, rho * x, np.sqrt(1 - rho**2)) for x, y in observed)

    model = jabc.Model({"rho": dist.Uniform(-0.95, 0.95)}, simulator)
    return _case(model, observed, on_grid(log_density, _midpoints(-0.95, 0.95)), 4000)


@problem("infer")
def growth_of_a_culture():
    """Cell densities over several decades, with errors of 20%."""
    hours = np.arange(8.0)

    def simulator(key, params):
        logs = params["growth"] * hours + 0.2 * jax.random.normal(key, (8,))
        return params["inoculum"] * jnp.exp(logs)

    logs = np.random.default_rng(9).normal(np.log(300) + 0.7 * hours, 0.2)

    def log_density(growth, inoculum):
        means = np.log(inoculum)[..., None] + growth[..., None] * hours
        return stats.norm.logpdf(logs, means, 0.2).sum(axis=-1) - np.log(inoculum)

    prior = {"growth": dist.Uniform(0.0, 1.5), "inoculum": dist.LogUniform(10.0, 10_000.0)}
    exact = on_grid(log_density, _midpoints(0.4, 1, 300), _midpoints(80, 900, 400))
    return _case(jabc.Model(prior, simulator), np.exp(logs), exact, 2000)
