"""Summaries in different units, and the error that a tolerance leaves."""

import dataclasses
import gzip
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from scipy import stats
from support import (
    KEY,
    TESTS,
    assert_evidence,
    assert_moments,
    assert_same_draws,
    gaussian,
    gaussian_abc,
)

import jabc

pytestmark = pytest.mark.filterwarnings("error:The tolerance leaves a large error")

PRIOR = {"t": dist.Normal(0.0, 10.0).expand([2])}
UNITS, CENTRE = np.array([1.0, 1000.0]), np.array([3.0, -2.0])
OBSERVED = CENTRE * UNITS
MEAN, SD = CENTRE * 100 / 101, (100 / 101) ** 0.5


def in_units(units, noise, key, params):
    return (params["t"] + noise * jax.random.normal(key, (2,))) * units


def model(units=UNITS, noise=(1.0, 1.0), prior=PRIOR, **options):
    return jabc.Model(prior, Partial(in_units, np.array(units), np.array(noise)), **options)


def words(result):
    return " ".join(str(result).split())


def log_chance(posterior, prior_sd=10.0):
    """That a draw from the prior lies within the run's last ellipse, by quadrature."""
    radii = posterior.tolerance / np.array(posterior.diagnostics["summary_factors"]) / UNITS
    angles, data = (np.arange(1000) + 0.5) * np.pi / 1000, stats.norm(0, np.hypot(prior_sd, 1))
    heights = radii[1] * np.sin(angles)
    masses = data.cdf(CENTRE[1] + heights) - data.cdf(CENTRE[1] - heights)
    densities = data.pdf(CENTRE[0] + radii[0] * np.cos(angles)) * radii[0] * np.sin(angles)
    return np.log(np.pi * np.mean(masses * densities))


def assert_right(posterior, bias=0.1):
    assert_moments(posterior, "t", MEAN, SD, bias)
    assert "Note: One summary drowned the others" in words(posterior)
    assert posterior.diagnostics["tolerance_error"] < 0.2


@pytest.fixture(scope="module")
def scaled():
    return jabc.pmc(KEY, model(), OBSERVED)


def test_pmc_scales_them_and_keeps_its_evidence(scaled):
    assert_right(scaled)
    assert_evidence(scaled, log_chance(scaled))
    assert scaled.stop_reason == "stable"
    assert np.all(np.diff([each.tolerance for each in scaled.history]) <= 0)
    assert scaled.num_simulations >= sum(each.num_simulations for each in scaled.history)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 2])
def test_smc_scales_them_and_keeps_its_evidence(repeats):
    posterior = jabc.smc(KEY, model(), OBSERVED, simulations_per_particle=repeats)
    assert_right(posterior)
    assert abs(posterior.log_evidence - log_chance(posterior)) < 4 * posterior.log_evidence_error


def test_a_precise_summary_is_scaled_though_its_unit_is_the_same():
    posterior = jabc.pmc(KEY, model((1.0, 1.0), (1.0, 0.01)), CENTRE)
    assert_moments(posterior, "t", [MEAN[0], -2], np.array([SD, 0.01]), 0.1)


def test_summaries_that_share_a_scale_give_the_draws_of_the_pure_layer():
    plain = model((1.0, 1.0))
    posterior, pure = jabc.pmc(KEY, plain, CENTRE), jabc.functional.pmc(plain).run(KEY, CENTRE)
    assert "summary_factors" not in posterior.diagnostics
    assert posterior.num_simulations == pure.num_simulations
    np.testing.assert_allclose(
        posterior.particles["t"], pure.particles["t"][pure.weights > 0], 1e-4
    )


@dataclasses.dataclass(frozen=True)
class Below(jabc.stopping.Stop):
    def is_met(self, generation):
        return generation.tolerance < 500


@pytest.mark.parametrize(
    "options",
    [
        {"stop": jabc.stopping.Tolerance(500)},
        pytest.param({"stop": Below()}, marks=pytest.mark.slow),
        pytest.param({"schedule": jabc.schedules.Fixed([3000, 500])}, marks=pytest.mark.slow),
    ],
)
def test_a_tolerance_keeps_its_meaning_and_the_warning_names_the_cure(options):
    with pytest.warns(jabc.JabcWarning, match=r"t\[0\].*distances\.Scaled\(\)"):
        posterior = jabc.pmc(KEY, model(), OBSERVED, **options)
    assert "summary_factors" not in posterior.diagnostics
    assert posterior.diagnostics["tolerance_error"] == pytest.approx(9, rel=0.2)


@pytest.mark.parametrize("budget", [6000, 9000, 20_000])
def test_a_run_that_a_budget_ends_resumes_to_the_same_draws(budget, scaled, tmp_path):
    path = tmp_path / "run.checkpoint"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jabc.JabcWarning)
        options = {"checkpoint": path, "batch_size": 2560}
        first = jabc.pmc(KEY, model(), OBSERVED, max_simulations=budget, **options)
    assert first.num_simulations <= budget
    if "summary_factors" in first.diagnostics:
        assert_evidence(first, log_chance(first))
    assert_same_draws(jabc.pmc(KEY, model(), OBSERVED, checkpoint=path), scaled)


@pytest.mark.parametrize("sampler", ["pmc", pytest.param("smc", marks=pytest.mark.slow)])
def test_format_3_resumes_with_its_scaling(sampler, tmp_path):
    packed, path = TESTS / f"fixtures/format-3-scaled-{sampler}.checkpoint.gz", tmp_path / "run"
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    with np.load(path) as arrays:
        assert arrays["state.pending.scaling.factors"][0] > 4
        stored = arrays["particles0"]
    with warnings.catch_warnings():
        # Another version of Python or JAX gives other fingerprints.
        warnings.filterwarnings("ignore", "The model's code")
        posterior = getattr(jabc, sampler)(KEY, model(), OBSERVED, checkpoint=path)
    np.testing.assert_array_equal(posterior.history[len(stored) - 1].particles["t"], stored[-1])
    assert_right(posterior)


@pytest.mark.slow
def test_a_checkpoint_of_the_first_release_is_not_scaled(tmp_path):
    packed, path = TESTS / "fixtures/format-1-units.checkpoint.gz", tmp_path / "run"
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's code")
        posterior = jabc.pmc(KEY, model(), OBSERVED, checkpoint=path)
    assert posterior.std()["t"] == pytest.approx([10, SD], rel=0.1)
    assert "error is unknown" in words(posterior)


@pytest.mark.slow
def test_a_host_simulator_with_an_offset_beyond_float32():
    def simulator(rng, params):
        return (params["t"] + rng.normal(size=params["t"].shape)) * UNITS + 1e12

    host = jabc.Model(PRIOR, jabc.HostSimulator(simulator, block_size=256))
    assert_right(jabc.pmc(KEY, host, OBSERVED + 1e12))


@pytest.mark.slow
def test_an_adjustment_is_no_obstacle():
    assert_right(jabc.pmc(KEY, model(), OBSERVED, adjust=jabc.adjustments.Linear()))


@pytest.mark.slow
def test_compare_gives_all_its_models_one_scale():
    priors = {"narrow": [2.0, 10.0], "wide": [10.0, 10.0]}

    def with_a_gap(key, params):
        return jnp.append(in_units(UNITS, 1.0, key, params), 0.0)

    models = {
        name: jabc.Model({"t": dist.Normal(0.0, jnp.array(sds))}, with_a_gap)
        for name, sds in priors.items()
    }
    choice = jabc.compare(KEY, models, np.append(OBSERVED, np.nan))
    narrow, wide = (stats.norm.pdf(3, 0, np.hypot(each[0], 1)) for each in priors.values())
    assert choice.probabilities["narrow"] == pytest.approx(narrow / (narrow + wide), abs=0.03)
    assert len({tuple(each.diagnostics["summary_factors"]) for each in choice.values()}) == 1
    assert "One summary drowned" in words(choice)


@pytest.mark.slow
def test_many_data_sets_get_one_scale():
    first, second = jabc.pmc_many(KEY, model(), np.array([OBSERVED, -OBSERVED]))
    assert_right(first)
    assert_moments(second, "t", -MEAN, SD, 0.1)
    assert first.diagnostics["summary_factors"] == second.diagnostics["summary_factors"]


@pytest.mark.parametrize("sampler", [jabc.pmc, pytest.param(jabc.smc, marks=pytest.mark.slow)])
def test_the_reported_error_is_the_true_one(sampler):
    with pytest.warns(jabc.JabcWarning, match="displaced, too wide or too narrow. Lower the tol"):
        posterior = sampler(
            KEY,
            gaussian(),
            1.0,
            stop=jabc.stopping.Tolerance(3.0),
            schedule=jabc.schedules.Fixed([3.0]),
        )
    mean, sd, _ = gaussian_abc(posterior.tolerance)
    true = max(abs(mean - 0.5) / 0.5**0.5, sd / 0.5**0.5 - 1)
    assert posterior.diagnostics["tolerance_error"] == pytest.approx(true, abs=0.15)
    assert "estimated error is about 0." in words(posterior)


def test_a_stop_is_overruled_while_a_summary_still_tells_of_a_parameter(monkeypatch):
    """Without scaling, the distances stop depending on t[0] long before its summary does."""
    monkeypatch.setattr(jabc.learned.units, "_DROWNING", np.inf)
    posterior = jabc.pmc(KEY, model((1.0, 100.0)), CENTRE * [1, 100])
    assert "summary_factors" not in posterior.diagnostics
    assert_moments(posterior, "t", MEAN, SD, 0.4)


def test_a_distance_that_turns_negative_late_is_refused():
    def distance(simulated, observed):
        return jnp.where(abs(simulated - observed) < 1e-2, -1.0, abs(simulated - observed))

    wide = jabc.Model({"theta": dist.Normal(0.0, 1e5)}, gaussian().simulator, distance=distance)
    with pytest.raises(jabc.JabcError, match="returned negative values"):
        jabc.pmc(KEY, wide, 1.0)
