"""`infer` with checkpoints, devices, a time limit and stored simulations."""

import gzip
import signal
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, SIGMAS, TESTS, assert_moments, assert_same_draws, gaussian

import jabc
from jabc import JabcError, SimulationTable
from jabc.core.prior import Prior
from jabc.neural import api, conclusion
from jabc.neural.proposal import Region
from jabc.neural.training_set import Pool, Stored

pytestmark = pytest.mark.usefixtures("brief_training")
PRIOR = {"theta": dist.Normal(0.0, 1.0)}
# With 1 observed and noise of sd 0.1, so that the prior is truncated.
EXACT = 1 / 1.01, 0.1 / 1.01**0.5


def precise(key, params):
    return params["theta"] + 0.1 * jax.random.normal(key)


def run(simulator=precise, budget=3000, **options):
    return jabc.infer(KEY, jabc.Model(PRIOR, simulator), 1.0, max_simulations=budget, **options)


def assert_same(one, other):
    tables = [(each.simulations.parameters, each.simulations.data) for each in (one, other)]
    np.testing.assert_equal(*tables)
    assert_same_draws(one, other)
    assert one.num_simulations == other.num_simulations


def on_host(calls, fails_at=None):
    def simulator(rng, params):
        calls.append(None)
        if len(calls) == fails_at:
            raise OSError("full")
        return rng.normal(params["theta"], 0.1)

    return jabc.HostSimulator(simulator)


@pytest.fixture
def edits_allowed():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's code")
        yield


@pytest.mark.usefixtures("edits_allowed")
def test_an_exception_near_the_end_loses_nothing(tmp_path):
    with pytest.raises(JabcError, match="OSError") as caught:
        run(on_host(first := [], 2900), checkpoint=tmp_path / "run")
    assert len(caught.value.simulations) == len(first) - 1
    resumed = run(on_host(second := []), checkpoint=tmp_path / "run")
    assert len(second) <= 101 + 2 * 12
    assert_same(resumed, run(on_host([])))
    assert_moments(resumed, "theta", *EXACT, bias=0.15)


def test_a_failure_in_training_loses_nothing_and_its_table_knows_its_proposal(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(conclusion.NeuralLikelihood, "of", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError) as caught:
            run()
    table = caught.value.simulations
    theta = table.parameters["theta"]
    weights = np.exp(stats.norm.logpdf(theta) - table.log_proposal)
    assert (len(table), theta.mean() > 0.5) == (3000, True)
    assert weights @ theta / 3000 == pytest.approx(
        0, abs=SIGMAS * np.linalg.norm(weights * theta) / 3000
    )
    posterior = run(budget=0, simulations=table)
    assert (posterior.num_simulations, len(posterior.simulations)) == (0, 3000)
    assert np.ptp(posterior.simulations.log_proposal - table.log_proposal) < 1e-4
    assert_moments(posterior, "theta", *EXACT, bias=0.15)


def test_a_users_table_costs_no_budget_and_aims_the_first_round():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=2000)
    posterior = run(
        budget=1000, simulations=SimulationTable({"theta": theta}, rng.normal(theta, 0.1))
    )
    assert (posterior.num_simulations, len(posterior.simulations)) == (1000, 3000)
    np.testing.assert_array_equal(posterior.simulations.parameters["theta"][:2000], theta)
    assert posterior.diagnostics["regions"][0] < 0.5
    assert_moments(posterior, "theta", *EXACT, bias=0.15)


@pytest.mark.slow
def test_a_larger_budget_extends_a_finished_run_on_other_devices(tmp_path):
    first = run(checkpoint=tmp_path / "run", devices=jax.devices())
    assert_same(first, run())
    assert_same(first, run(checkpoint=tmp_path / "run"))
    longer = run(budget=5000, checkpoint=tmp_path / "run")
    assert longer.num_simulations == len(longer.simulations) == 5000
    np.testing.assert_array_equal(longer.simulations.data[:3000], first.simulations.data)
    assert_moments(longer, "theta", *EXACT, bias=0.15)
    with pytest.raises(JabcError, match="other data"):
        jabc.infer(
            KEY, jabc.Model(PRIOR, precise), 2.0, max_simulations=99, checkpoint=tmp_path / "run"
        )


@pytest.mark.usefixtures("edits_allowed")
def test_format_1_resumes(tmp_path):
    """It was stopped within a round that a region had truncated."""
    path = tmp_path / "run"
    path.write_bytes(
        gzip.decompress((TESTS / "fixtures/format-1-infer.checkpoint.gz").read_bytes())
    )
    posterior = run(on_host(calls := []), checkpoint=path)
    assert len(calls) < 1900
    assert posterior.num_simulations == len(posterior.simulations) == 3000
    assert_moments(posterior, "theta", *EXACT, bias=0.15)


def test_the_time_limit_gives_a_brief_training_and_says_so(monkeypatch):
    calls = []
    monkeypatch.setattr("time.monotonic", lambda: 100.0 * (len(calls) > 1200))
    with pytest.warns(jabc.JabcWarning, match="time ran out"):
        posterior = run(on_host(calls), budget=8000, max_seconds=50)
    assert posterior.stop_reason == "max_seconds"
    assert 1200 < len(calls) == posterior.num_simulations == len(posterior.simulations) < 8000
    assert_moments(posterior, "theta", *EXACT, bias=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [10**8, 10])
def test_a_summary_is_applied_to_stored_data_and_kept_where_the_data_are_too_large(
    limit, monkeypatch, tmp_path
):
    monkeypatch.setattr(api, "_MAX_RAW_NUMBERS", limit)
    model = jabc.Model(
        PRIOR, lambda k, p: p["theta"] + jax.random.normal(k, (4,)), summary=jnp.mean
    )
    options = {"simulations": jabc.simulate(KEY, model, 1500), "checkpoint": tmp_path / "run"}
    for _ in range(2):
        posterior = jabc.infer(KEY, model, np.ones(4), max_simulations=1500, **options)
    assert posterior.simulations.data.shape == (3000, 4 if limit > 10 else 1)
    assert_moments(posterior, "theta", 0.8, 0.2**0.5, bias=0.15)


KILLED = """
import os, sys, jax, numpy as np, numpyro.distributions as dist, jabc
from jabc.engine import journal
from jabc.neural import estimators, refining
journal._INTERVAL = 0
estimators.FINAL_STEPS = refining.FINAL_STEPS = 500
estimators.ROUGH_STEPS = refining.ROUGH_STEPS = 250

def simulator(rng, params):
    os.environ["LEFT"] = str(left := int(os.environ["LEFT"]) - 1)
    if not left:
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    return rng.normal(params["theta"], 0.1)

os.environ.update(LEFT=sys.argv[2], SIGNAL=sys.argv[3])
model = jabc.Model({"theta": dist.Normal(0.0, 1.0)}, jabc.HostSimulator(simulator))
jabc.infer(jax.random.key(0), model, 1.0, max_simulations=3000, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
@pytest.mark.usefixtures("edits_allowed")
def test_a_run_that_is_killed_ends_as_an_unbroken_one(tmp_path):
    for calls, number in [(500, signal.SIGKILL), (900, signal.SIGTERM), (900, signal.SIGKILL)]:
        command = [sys.executable, "-c", KILLED, tmp_path / "run", str(calls), str(int(number))]
        assert subprocess.run(command).returncode == -number
    resumed = run(on_host(calls := []), checkpoint=tmp_path / "run")
    assert len(calls) < 2200
    assert_same(resumed, run(on_host([])))


def weights_of(table, prior=PRIOR):
    checked = Prior.of(prior)
    stored = Stored.of(np.random.default_rng(0), checked, table)
    return Pool(stored.coordinates, None, None, [], stored.rates).weights(Region(checked))[0]


def test_a_table_of_another_proposal_or_prior_is_weighted():
    theta = np.random.default_rng(0).normal(1, 2, 3000)
    stated = SimulationTable({"theta": theta}, theta, log_proposal=stats.norm.logpdf(theta, 1, 2))
    made = jabc.simulate(KEY, jabc.Model({"theta": dist.Normal(1.0, 2.0)}, precise), 3000)
    for table in (stated, made):
        theta = table.parameters["theta"]
        expected = stats.norm.pdf(theta) / stats.norm.pdf(theta, 1, 2)
        np.testing.assert_allclose(weights_of(table), expected / expected.sum(), 2e-3)
    assert np.array_equal(
        weights_of(stated, {"theta": dist.Uniform(0, 1)}) > 0, abs(stated.data - 0.5) < 0.5
    )


@pytest.mark.parametrize(
    ("prior", "theta", "message"),
    [
        (dist.Uniform(0, 1), np.linspace(0, 1.01, 1000), "10 of the table's 1,000 rows.*outside"),
        (dist.Poisson(3.0), np.tile([1, 2.5, 3, 4], 250), "outside the prior.*row 1"),
        (dist.Dirichlet(np.ones(2)), np.full((1000, 2), 0.6), "outside the prior"),
        (dist.Uniform(0, 1), np.linspace(0, 0.5, 1000), "do not follow this prior"),
        (dist.Uniform(0, np.ones(3)), np.linspace(np.zeros(3), 1, 1000), "the joint distribution"),
        (dist.Normal(np.zeros(2)), np.zeros(1000), r"'theta' of shape \(2,\)"),
    ],
)
def test_a_table_that_is_not_of_the_prior_is_refused(prior, theta, message):
    with pytest.raises(JabcError, match=message):
        jabc.train(KEY, {"theta": prior}, SimulationTable({"theta": theta}, np.zeros(1000)))


@pytest.mark.parametrize(
    "prior",
    [dist.Beta(0.05, 0.05), dist.Gamma(0.02, 1.0), dist.Poisson(2.0), dist.Cauchy(1e3, 1.0)],
)
def test_a_priors_own_draws_are_accepted(prior):
    theta = np.asarray(prior.sample(KEY, (30_000,)))
    found = weights_of(SimulationTable({"theta": theta}, theta), {"theta": prior})
    np.testing.assert_allclose(found, 1 / 30_000)


def test_a_narrow_table_joined_to_a_wide_one_is_refused():
    models = [jabc.Model({"theta": dist.Uniform(0.0, end)}, precise) for end in (1.0, 0.005)]
    wide, narrow = (jabc.simulate(jax.random.key(n), each, 1024) for n, each in enumerate(models))
    with pytest.raises(JabcError, match="covers only a part"):
        weights_of(wide + narrow, models[0].prior)


def test_a_table_cut_to_the_prior_gives_a_table_that_serves_again():
    wide = jabc.simulate(KEY, jabc.Model({"theta": dist.Uniform(-8.0, 8.0)}, precise), 8192)
    model = jabc.Model({"theta": dist.Uniform(-2.0, 2.0)}, precise)
    cut = wide[np.abs(wide.parameters["theta"]) < 2]
    table = jabc.infer(KEY, model, 1.0, max_simulations=1000, simulations=cut).simulations
    weights, theta = weights_of(table, model.prior), table.parameters["theta"]
    assert weights @ theta == pytest.approx(0, abs=SIGMAS * np.linalg.norm(weights * theta))
    with pytest.warns(jabc.JabcWarning, match="several rounds"):
        table[:800]


def test_the_time_may_run_out_before_a_round_has_any_row(monkeypatch):
    drawn, sample = [], Region.sample
    monkeypatch.setattr(Region, "sample", lambda *given: drawn.append(0) or sample(*given))
    monkeypatch.setattr("time.monotonic", lambda: 100.0 * (len(drawn) > 1))
    with pytest.warns(jabc.JabcWarning):
        posterior = run(max_seconds=50)
    assert (posterior.stop_reason, len(posterior.simulations)) == ("max_seconds", 800)


def test_a_table_of_other_data_is_refused_before_any_simulation():
    table = jabc.simulate(KEY, gaussian(), 512)
    with pytest.raises(JabcError, match=r"each simulation has shape \(\)"):
        run(on_host(calls := []), simulations=SimulationTable(table.parameters, np.ones((512, 2))))
    assert not calls
