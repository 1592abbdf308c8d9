"""Models on which a sampler can be wrong while looking converged."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, add_noise, assert_mean, assert_moments, gaussian

import jabc
from jabc.core.prior import Prior
from jabc.schedules import Fixed

TOLERANCES = Fixed([1.5, 0.7, 0.1])


# Few particles carry the broad mode, so a run may rightly doubt the sd within it.
@pytest.mark.filterwarnings(r"ignore:The sd of theta\[1\] rests on a few heavy particles")
@pytest.mark.slow
def test_broad_mode_beside_a_narrow_one_keeps_its_half():
    def simulator(key, params):
        theta, noise = params["theta"], jax.random.normal(key, (2,))
        shift = jnp.array([5.0, 0.0])
        return jnp.where(theta[0] > 0, theta - shift + noise, theta + shift + 0.03 * noise)

    model = jabc.Model({"theta": dist.Uniform(-10.0, 10.0).expand([2])}, simulator)
    for seed in range(6):
        posterior = jabc.pmc(jax.random.key(seed), model, np.zeros(2))
        assert_mean(posterior, posterior.particles["theta"][:, 0] > 0, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("root", [1, 0.5])
def test_data_in_the_simulators_tail_do_not_pass_for_stable_too_soon(root):
    model = jabc.Model(
        {"theta": dist.Uniform(-10.0, 0.0)},
        add_noise,
        distance=lambda first, second: jnp.abs(first - second).sum() ** root,
    )
    exact = stats.truncnorm(-12.5, -2.5, loc=2.5)
    for seed in range(6):
        posterior = jabc.pmc(jax.random.key(seed), model, 2.5)
        # A tolerance of 0.5 shifts the mean by 0.07 sd, and one of 1.5 by 0.43 sd.
        assert_mean(posterior, "theta", exact.mean(), bias=0.07 * exact.std())


@pytest.mark.slow
def test_solutions_of_a_deterministic_simulator_keep_their_masses():
    def cubic(key, params):
        return (params["theta"] + 3) * (params["theta"] - 1) * (params["theta"] - 2)

    posterior = jabc.pmc(KEY, jabc.Model({"theta": dist.Uniform(-5.0, 5.0)}, cubic), 0.0)
    assert posterior.stop_reason == "collapsed"
    # In inverse proportion to the slopes 20, 4 and 5.
    is_at_root = np.abs(posterior.particles["theta"][:, None] - [-3, 1, 2]) < 0.01
    assert_mean(posterior, is_at_root, [0.1, 0.5, 0.4])


@pytest.mark.parametrize(
    ("distribution", "low", "high"),
    [
        (
            dist.TransformedDistribution(dist.Uniform(-2.0, 0.0), dist.transforms.ExpTransform()),
            np.exp(-2),
            1,
        ),
        (
            dist.TransformedDistribution(
                dist.Exponential(), dist.transforms.AffineTransform(1.0, 1.0)
            ),
            1,
            np.inf,
        ),
        (dist.FoldedDistribution(dist.Uniform(-1.0, 2.0)), 0, 2),
    ],
)
def test_transformed_prior_has_no_mass_outside_its_true_support(distribution, low, high):
    grid, step = np.linspace(-20, 20, 40_000, retstep=True)
    prior = Prior.of({"x": distribution})
    prior = jabc.compilation.bundle.bundle(prior).open()
    params, log_density = jax.jit(jax.vmap(lambda point: prior.decode(point, True)))(grid[:, None])
    masses = np.where(np.isfinite(log_density), np.exp(log_density), 0) * step
    assert masses.sum() == pytest.approx(1, abs=3e-3)
    assert not masses[(params["x"] < 0.999 * low) | (params["x"] > 1.001 * high)].any()


@pytest.mark.slow
def test_prior_that_piles_draws_on_both_ends():
    model = jabc.Model({"theta": dist.Beta(0.1, 0.1)}, lambda key, params: jax.random.normal(key))
    posterior = jabc.pmc(KEY, model, 0.0, schedule=Fixed([3, 1, 0.5]))
    theta, tail = posterior.particles["theta"], stats.beta(0.1, 0.1).cdf(0.01)
    assert_mean(posterior, np.c_[theta < 0.01, theta > 0.99], tail)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (
            dist.MixtureGeneral(
                dist.Categorical(np.ones(2) / 2),
                [dist.Delta(0.0), dist.Normal()],
                support=dist.constraints.real,
            ),
            "point mass",
        ),
        (dist.Normal().mask(False), "masked"),
    ],
)
def test_prior_without_a_density_is_refused(distribution, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.Model({"theta": distribution}, add_noise)


def test_prior_that_float32_freezes():
    with pytest.warns(jabc.JabcWarning, match="held constant"):
        jabc.Model({"epoch": dist.Normal(2460000.5, 0.25), "theta": dist.Normal()}, add_noise)


@pytest.mark.slow
def test_large_counts_in_float32():
    model = jabc.Model({"theta": dist.Poisson(1e7)}, lambda key, params: params["theta"])
    with pytest.warns(jabc.JabcWarning, match="Integer parameters above"):
        jabc.rejection(KEY, model, 10**7, tolerance=1e4)


def test_integer_data_for_a_float_simulator_do_not_overflow():
    model = jabc.Model({"theta": dist.Normal()}, add_noise, summary=jnp.square)
    assert jabc.functional.pmc(model).init(KEY, 60_000).observed == pytest.approx(3.6e9)


@pytest.mark.slow
def test_few_draws_below_a_plateau_are_followed():
    def simulator(key, params):
        return (jnp.abs(params["theta"] + 0.01 * jax.random.normal(key)) > 0.5) * 1.0

    model = jabc.Model({"theta": dist.Uniform(-500.0, 500.0)}, simulator)
    for seed in range(6):
        posterior = jabc.pmc(jax.random.key(seed), model, 0.0)
        assert_moments(posterior, "theta", 0, (1 / 12 + 0.01**2) ** 0.5)


@pytest.mark.slow
def test_summary_drowned_by_a_larger_one_is_scaled():
    def simulator(key, params):
        return jnp.array([params["theta"], 0]) + jnp.array([0.1, 3e4]) * jax.random.normal(
            key, (2,)
        )

    posterior = jabc.pmc(KEY, jabc.Model({"theta": dist.Normal()}, simulator), [1.0, 0.0])
    informative, noisy = posterior.diagnostics["summary_factors"]
    # The distance accepts the first summary within this of its observed value.
    radius = posterior.tolerance / informative
    assert informative > 3e4 * noisy
    assert radius < 0.15
    # Residuals that fill an ellipse add a quarter of its squared radius to the noise's variance.
    assert_moments(posterior, "theta", 100 / 101, 101**-0.5, bias=(radius / 0.1) ** 2 / 4)


SHIFT = 0.0


def reads_a_global(key, params):
    return add_noise(key, params) + SHIFT


def test_changed_global_is_not_served_from_the_cache(monkeypatch):
    model = jabc.Model({"theta": dist.Normal()}, reads_a_global)
    for shift in (0.0, 2.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        posterior = jabc.rejection(KEY, model, 1.0, tolerance=0.1)
        assert_mean(posterior, "theta", (1 - shift) / 2)


def test_strict_promotion_settings():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert_mean(jabc.pmc(KEY, gaussian(), 1.0, schedule=TOLERANCES), "theta", 0.5)
