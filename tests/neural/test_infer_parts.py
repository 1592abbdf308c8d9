"""The parts of `infer` that need no training."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, SIGMAS

from jabc.core.prior import Prior
from jabc.neural import accuracy, checks, local, particles, proposal
from jabc.neural.particles import Draws
from jabc.neural.proposal import Region
from jabc.neural.training_set import Pool, TrainingSet
from jabc.numerics.networks.mixtures import Mixtures
from jabc.numerics.networks.warp import Warp

PRIOR = Prior.of({"theta": dist.Normal(0.0, 1.0)})
STRAIGHT = Warp(np.zeros(1), np.full(1, 1e4), np.zeros(1), np.full(1, 1e-4))


def region_around(mean, sd):
    normal = Mixtures(
        STRAIGHT, np.zeros((1, 1)), np.full((1, 1, 1), mean), np.full((1, 1, 1, 1), 1 / sd)
    )
    region = Region.around(KEY, PRIOR, normal)
    grid = np.linspace(-8, 8, 160_001)
    held = grid[region.contains(grid[:, None], stats.norm.logpdf(grid))]
    return region, stats.truncnorm(held[0], held[-1]), np.diff(stats.norm.cdf(held[[0, -1]]))[0]


def pooled(regions, samples):
    points, rounds = np.vstack(samples), list(zip(regions, map(len, samples), strict=True))
    return Pool(points, points, np.ones(len(points), bool), rounds).within(regions[-1])


@pytest.mark.parametrize(("mean", "sd"), [(0.5, 0.3), (3.0, 0.01)])
def test_a_region_is_sampled_as_the_prior_within_it(mean, sd):
    region, exact, mass = region_around(mean, sd)
    assert region.mass == pytest.approx(mass, rel=0.02)
    assert stats.kstest(region.sample(KEY, 20_000)[:, 0], exact.cdf).pvalue > 1e-4
    assert np.diff(stats.norm.cdf(exact.support(), mean, sd))[0] > 0.9995


def test_a_sample_that_needs_hundreds_of_pools_is_still_the_truncated_prior(monkeypatch):
    region, exact, _ = region_around(3.0, 0.01)
    pools, rng, (low, high) = [], np.random.default_rng(0), exact.support()

    def candidates(self, key):
        # Crowded at the low end, as a posterior's draws are at its peak.
        points = rng.triangular(low, low, 2 * high - low, 40)
        pools.append(None)
        return points[:, None], (points < high) * stats.norm.pdf(points) / (2 * high - low - points)

    monkeypatch.setattr(Region, "_candidates", candidates)
    drawn = region._replace(cap=np.inf).sample(KEY, 20_000)
    assert len(pools) > 600
    assert len(drawn) == 20_000
    assert stats.kstest(drawn[:, 0], exact.cdf).pvalue > 1e-4


def test_a_region_too_costly_to_sample_exactly_is_weighted_to_the_prior(monkeypatch):
    # With narrow candidates, the region's ends are reached only by the prior's rare draws.
    monkeypatch.setattr(proposal, "_WIDENINGS", (0.8, 1.0))
    monkeypatch.setattr(proposal, "_LEAST_YIELD", 3000)
    region, exact, _ = region_around(3.0, 0.01)
    points = region.sample(KEY, 40_000)
    weights = pooled([region], [points]).importance
    squares = (points[:, 0] - exact.mean()) ** 2 / exact.var()
    error = np.linalg.norm(weights * (squares - 1)) / weights.sum()
    assert squares.mean() < 0.8
    assert np.average(squares, weights=weights) == pytest.approx(1, abs=SIGMAS * error)
    # The weights are on the scale of other rounds': they add up to the region's probability.
    assert weights.sum() == pytest.approx(np.diff(stats.norm.cdf(exact.support()))[0], rel=0.1)


def test_a_region_with_nothing_in_it_is_refused():
    far = Mixtures(STRAIGHT, np.zeros((1, 1)), np.full((1, 1, 1), 1e6), np.ones((1, 1, 1, 1)))
    with np.errstate(invalid="ignore"):
        assert Region.around(KEY, PRIOR, far) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_cap_on_weights_gives_the_yield_asked_for(seed):
    rng = np.random.default_rng(seed)
    weights, count = rng.lognormal(0, 1 + seed, 1000), rng.integers(1, 1000)
    assert np.minimum(weights / proposal._cap(weights, count), 1).sum() == pytest.approx(count)


def test_regions_that_do_not_nest_are_pooled_as_the_prior():
    (first, _, _), (second, exact, _) = region_around(0.0, 0.1), region_around(0.5, 0.1)
    regions, keys = [Region(PRIOR), first, second], jax.random.split(KEY, 3)
    table = pooled(regions, [each.sample(k, 10_000) for each, k in zip(regions, keys, strict=True)])
    mean = np.average(table.coordinates[:, 0], weights=table.importance)
    assert mean == pytest.approx(exact.mean(), abs=SIGMAS * exact.std() / 100)


def test_blending_undoes_a_density_that_is_too_narrow():
    """The posterior is N(0, 1), the prior is flat, and the neural estimate has variance ½."""
    rng = np.random.default_rng(0)
    points = np.hstack([rng.normal(size=(4000, 1)), rng.normal(0, 0.5**0.5, (4000, 31))])
    terms = np.dstack([-(points**2), rng.normal(size=points.shape)])
    contrasts = particles.Contrasts(terms - terms[:, :1], np.ones(points.shape, bool))
    np.testing.assert_allclose(contrasts.best_powers(), [0.5, 0], atol=0.07)
    assert contrasts.miss_rate(particles.UNBLENDED, 0.9) == pytest.approx(
        2 * stats.norm.sf(1.645 / 2**0.5), abs=0.04
    )


def test_two_estimates_that_nearly_agree_get_powers_that_add_up():
    """The posterior is N(0, 1). The NPE is too narrow, and the NLE is right but for noise."""
    rng = np.random.default_rng(0)
    points = np.hstack([rng.normal(size=(4000, 1)), rng.normal(0, 0.8, (4000, 31))])
    noise = rng.normal(0, 0.05, points.shape)
    terms = np.dstack([-(points**2) / 1.28, -(points**2) / 2 + noise])
    contrasts = particles.Contrasts(terms - terms[:, :1], np.ones(points.shape, bool))
    direct, likelihood = contrasts.best_powers()
    assert direct / 0.64 + likelihood == pytest.approx(1, abs=0.08)


def test_a_broken_correlation_is_outside_and_fresh_data_are_not():
    rng = np.random.default_rng(0)
    table = (rng.normal(size=(1020, 1)) + 0.01 * rng.normal(size=(1020, 3))).astype(np.float32)
    assert not any(checks.is_outside(table[:1000], row) for row in table[1000:])
    assert checks.is_outside(table[:1000], np.float32([0, 0.2, 0]))


def equally(points):
    return Draws(np.reshape(points, (len(points), -1)), np.ones(len(points)), "reweighted")


def test_modes_are_found_with_their_shares_and_tails_are_none():
    rng = np.random.default_rng(0)
    centres = rng.choice([-5, 0, 5], 20_000, p=[0.05, 0.25, 0.7])
    others = rng.standard_cauchy(20_000), rng.random(20_000), rng.lognormal(0, 2, 20_000)
    draws = equally(np.column_stack([rng.normal(centres, 0.4), *others]))
    modes = accuracy.Modes.of(draws)
    assert modes.axes.tolist() == [0, 0]
    assert not len(accuracy.Modes.of(equally(rng.normal(size=(250, 20)))).cuts)
    shares = modes.indicators(draws.coordinates)[:, 2:].mean(axis=0)
    np.testing.assert_allclose(shares, [0.7, 0.25, 0.05], atol=SIGMAS * 0.0033)


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (0.4, 1), (0, 0.6)])
def test_neighbours_show_the_bias_of_a_learned_posterior(shift, stretch):
    """What was learned is N(0, 1), and the truths come from N(shift, stretch)."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1024, 32, 1))
    points[:, 0] = shift + stretch * points[:, 0]
    neighbours = accuracy.Neighbours(np.ones(1024), points, np.full((1024, 32), 1 / 32))
    bias = neighbours.bias(accuracy.Modes.of(equally(points[:, 1])))
    assert bias.of_moments == pytest.approx(max(shift, 1 - stretch), abs=SIGMAS / 32)


@pytest.mark.parametrize(
    ("slope", "noises", "learned_share", "blur"),
    [(1, (0.005, 0.5), 0.65, 1), (1, (0.005, 0.5), 0.5, 15), (10, (0.1, 0.1), 0.02, 1)],
)
def test_the_nearest_simulations_overrule_only_a_wrong_posterior(
    slope, noises, learned_share, blur
):
    rng, share, width = np.random.default_rng(0), 1 / (1 + slope), noises[0] / slope
    t, noise = rng.uniform(-10, 10, 10_000), rng.normal(size=10_000)
    x = np.where(t > 0, slope * (t - 5) + noises[0] * noise, t + 5 + noises[1] * noise)
    table = TrainingSet(t[:, None], x[:, None].astype("f"), np.ones(len(t)), t > 10, 0, 0)

    def correction(share, width):
        points = np.where(rng.random(len(t)) < share, 5 + width * noise, noises[1] * noise - 5)
        return local.correction(rng, table, equally(points), np.zeros(1, "f"))

    assert correction(share, width) is None
    points, weights, _ = correction(learned_share, blur * width)
    is_right = points[:, 0] > 0
    error = np.linalg.norm(weights * (is_right - share)) / weights.sum()
    assert np.average(is_right, weights=weights) == pytest.approx(share, abs=SIGMAS * error)
    assert points[is_right].std() == pytest.approx(width, rel=0.3)
