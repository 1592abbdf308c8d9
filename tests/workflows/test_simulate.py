"""`simulate` on every back end, and its journal."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import KEY, add_noise, gaussian

import jabc
from jabc import JabcError
from jabc.engine import journal

PRIOR = {"theta": dist.Normal(0.0, 1.0)}


class Counting:
    """θ plus noise. It raises `error` at one call."""

    def __init__(self):
        self.calls, self.shift, self.fails_at, self.error = [], 0.0, None, None

    def model(self, **options):
        return jabc.Model(PRIOR, jabc.HostSimulator(self.simulate, **options))

    def simulate(self, rng, params):
        self.calls.append(None)
        if len(self.calls) == self.fails_at:
            raise self.error
        return rng.normal(params["theta"] + self.shift)


def assert_same(one, other):
    np.testing.assert_equal((one.parameters, one.data), (other.parameters, other.data))


@contextlib.contextmanager
def edited():
    with pytest.warns(jabc.JabcWarning, match="code or the version of JAX has changed"):
        yield


@pytest.mark.parametrize("model", [gaussian(), Counting().model()], ids=["jax", "host"])
def test_the_rows_follow_the_prior_and_the_simulator(model):
    table = jabc.simulate(KEY, model, 3000)
    theta = table.parameters["theta"]
    assert (len(table), table.log_proposal, table.failed.any()) == (3000, None, False)
    for sample in (theta, table.data - theta, table.data / 2**0.5):
        assert stats.kstest(sample, "norm").pvalue > 1e-4


def test_devices_and_executors_change_no_row():
    assert_same(
        jabc.simulate(KEY, gaussian(), 1400),
        jabc.simulate(KEY, gaussian(), 1400, devices=jax.devices()),
    )
    with ThreadPoolExecutor(3) as pool:
        spread = jabc.simulate(KEY, Counting().model(executor=pool), 300)
    assert_same(spread, jabc.simulate(KEY, Counting().model(), 300))


def test_failures_are_kept_and_marked():
    def simulator(rng, params):
        if params["theta"] < 0:
            raise ValueError
        return rng.poisson(3, 2)

    model = jabc.Model(PRIOR, jabc.HostSimulator(simulator, on_failure="reject"))
    with pytest.warns(jabc.JabcWarning) as caught:
        table = jabc.simulate(KEY, model, 100)
    assert "kept, and marked" in str(caught[-1].message)
    np.testing.assert_array_equal(table.failed, table.parameters["theta"] < 0)


def test_results_are_matched_by_label_and_may_change_type():
    def simulator(rng, params):
        found = pd.Series({"low": 0, "high": 1 if rng.random() < 0.9 else 1.5})
        return found.iloc[rng.permutation(2)]

    data = jabc.simulate(KEY, jabc.Model(PRIOR, jabc.HostSimulator(simulator)), 60).data
    assert sorted(map(sorted, map(set, data.T))) == [[0], [1, 1.5]]


@pytest.mark.parametrize("error", [OSError("full"), KeyboardInterrupt()])
def test_an_error_loses_no_row_and_the_same_call_goes_on(error, tmp_path):
    simulator, path = Counting(), tmp_path / "run"
    simulator.fails_at, simulator.error = 390, error
    with pytest.raises((JabcError, KeyboardInterrupt)) as caught:
        jabc.simulate(KEY, simulator.model(), 400, checkpoint=path)
    kept = len(caught.value.simulations)
    assert kept == len(simulator.calls) - 1
    simulator.calls, simulator.fails_at = [], None
    with edited():
        table = jabc.simulate(KEY, simulator.model(), 400, checkpoint=path)
    # Twelve rows are made again, to check the simulator.
    assert len(simulator.calls) == 400 - kept + 12
    assert_same(table, jabc.simulate(KEY, Counting().model(), 400))


def test_rows_that_end_behind_a_slow_one_are_kept():
    others_done, calls = threading.Event(), []

    def simulator(rng, params):
        calls.append(None)
        if len(calls) == 1:
            others_done.wait(30)
            raise OSError
        if len(calls) == 40:
            others_done.set()
        return rng.normal(params["theta"])

    with ThreadPoolExecutor(2) as pool, pytest.raises(JabcError) as caught:
        jabc.simulate(KEY, jabc.Model(PRIOR, jabc.HostSimulator(simulator, executor=pool)), 40)
    assert len(caught.value.simulations) == 39


def test_more_rows_extend_a_checkpoint_and_fewer_are_its_first(tmp_path):
    whole = jabc.simulate(KEY, gaussian(), 1024)
    for count in (512, 1024, 256):
        assert_same(
            jabc.simulate(KEY, gaussian(), count, checkpoint=tmp_path / "run"), whole[:count]
        )


def test_a_block_that_was_cut_before_an_extension_still_resumes(tmp_path):
    simulator = jabc.HostSimulator(
        lambda rng, p: rng.normal(size=(2, len(p["theta"])))[1], block_size=100
    )
    model = jabc.Model(PRIOR, simulator)
    tables = [jabc.simulate(KEY, model, n, checkpoint=tmp_path / "run") for n in (50, 300, 300)]
    assert_same(*tables[1:])


def test_a_journal_cut_anywhere_resumes_and_one_damaged_within_is_refused(tmp_path):
    path, rng = tmp_path / "run", np.random.default_rng(0)
    for count in (256, 512, 768):
        whole = jabc.simulate(KEY, gaussian(), count, checkpoint=path)
    content = path.read_bytes()
    for size in rng.integers(2000, len(content), 8):
        path.write_bytes(content[:size])
        for _ in range(2):
            assert_same(jabc.simulate(KEY, gaussian(), 768, checkpoint=path), whole)
    for place in rng.integers(0, len(content) // 2, 20):
        path.write_bytes(
            damaged := content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]
        )
        with pytest.raises(JabcError, match=r"damaged|newer jabc"):
            jabc.simulate(KEY, gaussian(), 768, checkpoint=path)
        assert path.read_bytes() == damaged


def test_it_saves_within_a_round(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_INTERVAL", 0)
    path, sizes = tmp_path / "run", set()

    def simulator(rng, params):
        sizes.add(path.exists() and path.stat().st_size)
        return rng.normal(params["theta"])

    jabc.simulate(KEY, jabc.Model(PRIOR, jabc.HostSimulator(simulator)), 100, checkpoint=path)
    assert len(sizes) > 4


def test_another_call_is_refused(tmp_path):
    simulator, path = Counting(), tmp_path / "run"
    jabc.simulate(KEY, simulator.model(), 50, checkpoint=path)
    before, simulator.shift = path.read_bytes(), 5.0
    wider = jabc.Model({"theta": dist.Normal(0.0, 1.01)}, add_noise)
    for key, model, cause in [
        (KEY, simulator.model(), "the simulator differs"),
        (KEY, wider, "the prior differs"),
        (jax.random.key(1), gaussian(), "another random key"),
    ]:
        with pytest.raises(JabcError, match=cause):
            jabc.simulate(key, model, 50, checkpoint=path)
    with pytest.raises(JabcError, match="another sampler"):
        jabc.pmc(KEY, gaussian(), 1.0, checkpoint=path)
    with pytest.raises(JabcError, match="another sampler"):
        jabc.infer(KEY, gaussian(), 1.0, max_simulations=100, checkpoint=path)
    assert path.read_bytes() == before
    path.write_bytes((Path(__file__).parents[1] / "fixtures/format-1.checkpoint").read_bytes())
    with pytest.raises(JabcError, match="another sampler"):
        jabc.simulate(KEY, gaussian(), 50, checkpoint=path)


def test_a_table_past_the_limit_is_refused_at_once():
    model = jabc.Model(PRIOR, lambda key, params: jax.random.normal(key, (100_000,)))
    with pytest.raises(JabcError, match="exceeds the limit"):
        jabc.simulate(KEY, model, 10**6)
