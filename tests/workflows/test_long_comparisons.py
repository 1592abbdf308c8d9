"""`compare` with a checkpoint, a time limit or Ctrl-C."""

import gzip
import json
import os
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
from support import KEY, SIGMAS, TESTS, add_noise, assert_moments, assert_same_draws, gaussian_abc

import jabc
from jabc.backends.device import DeviceBackend
from jabc.engine import checkpoint, driver
from jabc.workflows import comparison_file, model_runs

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(tolerance leaves a large error|sample size is low|few heavy particles)"
)


def normal(centre, scale, simulator=add_noise):
    return jabc.Model({"theta": dist.Normal(centre, scale)}, simulator)


SDS = {"narrow": 1.0, "wide": 5.0}
MODELS = {name: normal(0.0, sd) for name, sd in SDS.items()}


def compare(models=MODELS, observed=1.0, key=KEY, **options):
    return jabc.compare(key, models, observed, **{"num_particles": 200} | options)


def partial(cause, **options):
    with pytest.warns(jabc.JabcWarning, match=f"is partial: {cause}"):
        return compare(**options)


def assert_same(first, second):
    assert str(first) == str(second)
    assert first.num_simulations == second.num_simulations
    for name, posterior in first.items():
        assert_same_draws(posterior, second[name])
        assert (str(posterior), posterior.settings) == (str(second[name]), second[name].settings)


def assert_exact_evidences(choice):
    """The data are normal under each model."""
    for name, sd in SDS.items():
        ends = stats.norm.cdf([1 - choice.tolerance, 1 + choice.tolerance], scale=np.hypot(sd, 1))
        error = choice.log_evidence_errors[name]
        assert choice[name].tolerance == pytest.approx(choice.tolerance)
        assert 0 < error < 0.3
        assert choice.log_evidences[name] == pytest.approx(np.log(np.ptp(ends)), abs=SIGMAS * error)


class Batches:
    """Simulations go one batch at a time, and each batch takes one second of a made-up clock."""

    def __init__(self, monkeypatch):
        self.count, self.num_simulations, self._events = 0, 0, {}
        advance = DeviceBackend.advance

        def one_batch(backend, state, measure, max_simulations, seconds):
            self._events.pop(self.count, lambda: None)()
            step = advance(backend, state, measure, max_simulations, 0)
            if step is not None:
                self.count += 1
                self.num_simulations += step.tally.simulations - int(
                    state.pending.tally.simulations
                )
            return step

        monkeypatch.setattr(DeviceBackend, "advance", one_batch)
        for module in (checkpoint, driver, model_runs):
            monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return float(self.count)

    def after(self, count, event):
        self._events[self.count + count] = event

    def fail_after(self, count, error=KeyboardInterrupt):
        def fail():
            raise error

        self.after(count, fail)


@pytest.fixture
def batches(monkeypatch):
    return Batches(monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "choice.checkpoint"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A comparison, and the bytes of its checkpoint."""
    path = tmp_path_factory.mktemp("finished") / "choice.checkpoint"
    with warnings.catch_warnings(action="ignore"):
        return compare(checkpoint=path), path.read_bytes()


def repeated(before_each=lambda: None, **options):
    """The results of calls up to the first that is not partial. None for those that gave none."""
    results = []
    while not results or results[-1] is None or "is partial" in str(results[-1]):
        assert len(results) < 100
        before_each()
        try:
            with warnings.catch_warnings(action="ignore"):
                results.append(compare(**options))
        except KeyboardInterrupt:
            results.append(None)
        except jabc.JabcError as error:
            if "max_seconds was spent" not in str(error):
                raise
            results.append(None)
    return results


def saved_simulations(path):
    return comparison_file.Journal(comparison_file._File(path, False)).num_simulations


def test_a_finished_comparison_simulates_nothing(finished, path, batches):
    path.write_bytes(finished[1])
    again = compare(observed=1, checkpoint=str(path), max_seconds=1e-9)
    assert batches.count == 0
    assert path.read_bytes() == finished[1]
    assert list(path.parent.iterdir()) == [path]
    assert_same(again, finished[0])
    assert_same(again, compare())


def test_ctrl_c_at_every_stage(finished, path, batches):
    first, *between, last = repeated(lambda: batches.fail_after(11), checkpoint=path)
    assert first is None
    assert_same(last, finished[0])
    assert batches.num_simulations == last.num_simulations
    answers = [each for each in between if each is not None]
    assert between[-len(answers) :] == answers
    assert {"interrupted", "target_tolerance"} <= {each["wide"].stop_reason for each in answers}
    for choice in answers:
        assert "it was interrupted" in choice.warnings[-1]
        assert f"Repeat the call to go on from {path}" in choice.warnings[-1]
        assert_exact_evidences(choice)
        assert_moments(choice["narrow"], "theta", *gaussian_abc(choice.tolerance)[:2])


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 0.1},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"max_simulations": 10**6}, marks=pytest.mark.slow),
    ],
)
def test_time_limits_only_pause_the_comparison(options, path, batches):
    starts = []
    *earlier, last = repeated(
        lambda: starts.append(batches.count), checkpoint=path, max_seconds=12, **options
    )
    assert set(np.diff(starts)) == {12}
    assert batches.num_simulations == last.num_simulations
    assert_same(last, compare(**options))
    for choice in earlier:
        assert_exact_evidences(choice)


def test_ctrl_c_without_a_checkpoint(batches):
    batches.fail_after(5)
    with pytest.raises(KeyboardInterrupt):
        compare(tolerance=0.1)
    batches.fail_after(30)
    choice = partial(
        "it was interrupted before the models' runs to the tolerance 0.1", tolerance=0.1
    )
    assert "give checkpoint=" in choice.warnings[-1]
    assert choice.tolerance > 0.1
    assert_exact_evidences(choice)


def test_a_model_that_is_far_off_cannot_take_all_the_time(batches):
    models = {"far": normal(30.0, 1.0)} | MODELS
    with pytest.warns(jabc.JabcWarning, match="far came no closer .* upper bounds"):
        choice = partial("max_seconds was spent", models=models, tolerance=0.1, max_seconds=60)
    assert batches.count == 60
    assert choice.num_simulations == batches.num_simulations
    assert choice.best == "narrow"
    assert choice.probabilities["far"] < 0.01
    assert_exact_evidences(choice)


@pytest.mark.slow
def test_a_run_that_begins_before_its_turn_stops_where_it_would_have(path, batches):
    options = {"models": MODELS | {"far": normal(30.0, 1.0)}, "tolerance": 0.02}
    last = repeated(checkpoint=path, max_seconds=60, **options)[-1]
    assert last["far"].stop_reason == "outmatched"
    assert_same(last, repeated(**options)[0])


def test_too_little_time_for_any_answer_is_an_error_and_the_work_is_saved(path, batches):
    with pytest.raises(jabc.JabcError, match=r"max_seconds was spent before .* Repeat the call"):
        compare(max_seconds=2, checkpoint=path)
    assert saved_simulations(path) == batches.num_simulations > 0


def test_a_larger_budget_extends_it(path, batches):
    with pytest.warns(jabc.JabcWarning, match="could not be lowered"):
        small = compare(max_simulations=30_000, checkpoint=path)
    with pytest.warns(jabc.JabcWarning, match="could not be lowered"):
        assert_same(compare(max_simulations=30_000, checkpoint=path), small)
    assert batches.num_simulations == small.num_simulations <= 30_000
    large = compare(checkpoint=path)
    assert large.tolerance < small.tolerance
    assert batches.num_simulations == large.num_simulations
    assert_exact_evidences(large)


@pytest.mark.parametrize("budgets", [(None, 10**6), (10**6, None)])
def test_a_budget_may_come_or_go_under_a_given_tolerance(budgets, path, batches):
    """With one, the comparison begins with pilot runs. It goes on as it began."""
    batches.fail_after(5)
    with pytest.raises(KeyboardInterrupt):
        compare(tolerance=0.1, max_simulations=budgets[0], checkpoint=path)
    resumed = compare(tolerance=0.1, max_simulations=budgets[1], checkpoint=path)
    assert_same(resumed, compare(tolerance=0.1, max_simulations=budgets[0]))


def test_it_is_saved_every_ten_seconds_at_sigterm_and_at_an_error(path, batches):
    lags = []

    def look(*_):
        lags.append(batches.num_simulations - saved_simulations(path))

    batches.after(9, lambda: lags.append(path.exists()))
    batches.after(10, look)
    batches.after(13, look)
    batches.after(14, lambda: os.kill(os.getpid(), signal.SIGTERM))
    batches.fail_after(16, MemoryError)
    previous = signal.signal(signal.SIGTERM, look)
    try:
        with pytest.raises(MemoryError):
            compare(tolerance=0.1, checkpoint=path)
        assert signal.getsignal(signal.SIGTERM) is look
    finally:
        signal.signal(signal.SIGTERM, previous)
    look()
    assert [bool(each) for each in lags] == [False, False, True, False, False]


TERMINATED = """
import os, signal, sys
from test_long_comparisons import DeviceBackend, compare

advance, calls = DeviceBackend.advance, iter(range(10**6))

def one_batch(self, state, measure, max_simulations, seconds):
    if next(calls) == 40:
        os.kill(os.getpid(), signal.SIGTERM)
    return advance(self, state, measure, max_simulations, 0)

DeviceBackend.advance = one_batch
compare(checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_sigterm_ends_the_process_and_another_resumes(finished, path, batches):
    folders = os.pathsep.join(map(str, (TESTS.parent, TESTS, TESTS / "workflows")))
    ended = subprocess.run(
        [sys.executable, "-c", TERMINATED, path], env=os.environ | {"PYTHONPATH": folders}
    )
    assert ended.returncode == -signal.SIGTERM
    # A batch of 512 draws suits 200 particles.
    assert saved_simulations(path) == 40 * 512
    assert_same(compare(checkpoint=path), finished[0])
    assert batches.num_simulations == finished[0].num_simulations - 40 * 512


@pytest.mark.slow
def test_it_resumes_on_several_devices(path, batches):
    partial("max_seconds", tolerance=0.1, max_seconds=12, checkpoint=path)
    last = repeated(tolerance=0.1, max_seconds=12, checkpoint=path, devices=jax.devices())[-1]
    assert_same(last, compare(tolerance=0.1))


def test_a_second_live_call_is_refused(path, batches):
    batches.after(1, lambda: compare(checkpoint=path))
    with pytest.raises(jabc.JabcError, match="in use by a run that is still going"):
        compare(checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, "another random key"),
        ({"observed": 1.5}, "other data"),
        ({"tolerance": 0.1}, "another tolerance"),
        ({"num_particles": 300}, "another num_particles"),
        ({"models": MODELS | {"third": normal(1.0, 1.0)}}, r"other models.*\('narrow', 'wide'\)"),
        ({"models": dict(reversed(MODELS.items()))}, "another order"),
        ({"models": MODELS | {"wide": normal(0.0, 4.0)}}, "'wide': .* the prior differs"),
    ],
)
def test_another_call_is_refused(change, message, finished, path):
    path.write_bytes(finished[1])
    with pytest.raises(jabc.JabcError, match=message):
        compare(checkpoint=path, **change)
    assert path.read_bytes() == finished[1]


@pytest.mark.slow
def test_a_host_simulator_resumes_unless_a_setting_that_it_reads_has_changed(path, monkeypatch):
    def simulate(rng, params):
        if next(calls) == 1300:
            raise KeyboardInterrupt
        return rng.normal(params["theta"], float(os.environ["NOISE"]))

    calls = iter(range(10**6))
    monkeypatch.setenv("NOISE", "1")
    models = {name: normal(0.0, sd, jabc.HostSimulator(simulate)) for name, sd in SDS.items()}
    options = {"models": models, "tolerance": 0.5}
    *earlier, last = repeated(checkpoint=path, **options)
    assert len(earlier) == 1
    assert_same(last, compare(**options))
    assert_exact_evidences(last)
    saved = path.read_bytes()
    monkeypatch.setenv("NOISE", "2")
    with pytest.raises(jabc.JabcError, match=r"'narrow': .* another model"):
        compare(checkpoint=path, **options)
    assert path.read_bytes() == saved


def edited(path, edit):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    edit(header, arrays)
    checkpoint.write_archive(path, header, arrays)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    with np.load(path) as arrays:
        content[content.index(arrays["array0"].tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("my notes"), "not a jabc checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated or damaged"),
        (flip_a_byte, "damaged .*CRC"),
        (lambda path: edited(path, lambda _, arrays: arrays.pop("array3")), "damaged .*array3"),
        (lambda path: edited(path, lambda header, _: header.update(format=2)), "a newer jabc"),
        (lambda path: edited(path, lambda header, _: header["steps"].pop(2)), "other steps"),
        (
            lambda path: path.write_bytes((TESTS / "fixtures/format-1.checkpoint").read_bytes()),
            "of a sampler such as jabc.pmc, not of jabc.compare",
        ),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(spoil, message, finished, path):
    path.write_bytes(finished[1])
    spoil(path)
    content = path.read_bytes()
    with pytest.raises(jabc.JabcError, match=message):
        compare(checkpoint=path)
    assert path.read_bytes() == content


def test_a_sampler_refuses_the_checkpoint_of_a_comparison(finished, path):
    path.write_bytes(finished[1])
    with pytest.raises(jabc.JabcError, match=r"of jabc\.compare, not of a sampler"):
        jabc.pmc(KEY, MODELS["narrow"], 1.0, checkpoint=path)
    assert path.read_bytes() == finished[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_seconds": 0}, "max_seconds must be a number"),
        ({"max_seconds": "1h"}, "max_seconds must be a number"),
        ({"checkpoint": True}, "Name the file"),
        ({"checkpoint": "no/such/folder/file"}, "there is no folder"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jabc.JabcError, match=message):
        compare(**options)


def pair(key, params):
    return params["theta"] + jax.random.normal(key, (2,))


@pytest.mark.slow
def test_a_partial_answer_at_a_vector_tolerance(batches):
    options = {"simulator": pair, "distance": lambda a, b: jnp.abs(a - b)}
    models = {sd: jabc.Model({"theta": dist.Normal(0.0, sd)}, **options) for sd in (1.0, 3.0)}
    choice = partial("max_seconds", models=models, observed=np.zeros(2), max_seconds=16)
    for sd, found in choice.log_evidences.items():
        data = stats.multivariate_normal(cov=sd**2 + np.eye(2), seed=0)
        exact = np.log(data.cdf(choice.tolerance, lower_limit=-choice.tolerance))
        assert found == pytest.approx(exact, abs=SIGMAS * choice.log_evidence_errors[sd])


def with_loud_noise(key, params):
    """The stored checkpoint holds this function's fingerprint, so leave it as it is."""
    noise = jnp.array([1.0, 100.0]) * jax.random.normal(key, (2,))
    return noise + jnp.array([1.0, 0.0]) * params["theta"]


IN_TWO_UNITS = {
    "models": {name: normal(0.0, sd, with_loud_noise) for name, sd in SDS.items()},
    "observed": np.array([1.0, 0.0]),
}


def test_format_1_resumes(path, batches):
    """It was interrupted just after the models had been given one scale."""
    packed = TESTS / "fixtures" / "comparison-format-1.checkpoint.gz"
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    before = saved_simulations(path)
    with warnings.catch_warnings():
        # Another version of Python or JAX gives other fingerprints.
        warnings.filterwarnings("ignore", "The model's code")
        with pytest.warns(jabc.JabcWarning, match="One summary drowns the others"):
            partial("max_seconds", checkpoint=path, max_seconds=1, **IN_TWO_UNITS)
        choice = partial("max_seconds", checkpoint=path, max_seconds=60, **IN_TWO_UNITS)
    assert choice.num_simulations > before > 0
    factors = choice["narrow"].diagnostics["summary_factors"]
    assert choice["wide"].diagnostics["summary_factors"] == factors
    draws = np.random.default_rng(0).normal(size=(10**6, 2))
    for name, sd in SDS.items():
        gaps = (draws * [np.hypot(sd, 1), 100] - IN_TWO_UNITS["observed"]) * factors
        exact = np.log(np.mean(np.linalg.norm(gaps, axis=1) <= choice.tolerance))
        error = SIGMAS * choice.log_evidence_errors[name]
        assert choice.log_evidences[name] == pytest.approx(exact, abs=error)


@pytest.mark.slow
def test_summaries_in_two_units_resume_to_the_same_result(path, batches):
    *earlier, last = repeated(checkpoint=path, max_seconds=150, **IN_TWO_UNITS)
    assert earlier
    assert_same(last, repeated(**IN_TWO_UNITS)[0])
