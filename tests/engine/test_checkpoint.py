"""Resuming gives the uninterrupted run's bits, and a checkpoint serves only its own call."""

import dataclasses
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from support import KEY, TESTS, add_noise, assert_moments, assert_same_draws, gaussian, gaussian_abc

import jabc
from jabc.backends.device import DeviceBackend
from jabc.core.generation import Tally
from jabc.engine import checkpoint
from jabc.schedules import Fixed, Quantile
from jabc.stopping import Generations

NORMAL = {"theta": dist.Normal(0.0, 1.0)}
TOLERANCES = Fixed([1.5, 0.7, 0.4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def assert_same_run(first, second):
    assert_same_draws(first, second)
    assert (first.num_simulations, first.stop_reason) == (
        second.num_simulations,
        second.stop_reason,
    )
    assert repr(first.history) == repr(second.history)
    for one, other in zip(first.history, second.history, strict=True):
        np.testing.assert_array_equal(one.particles["theta"], other.particles["theta"])


def run(model=None, observed=1.0, key=KEY, **options):
    return jabc.pmc(key, model or gaussian(), observed, **({"schedule": TOLERANCES} | options))


KILLED = """
import os, signal, sys
import jabc
from jabc.backends.device import DeviceBackend
from jabc.engine import checkpoint
from support import KEY, TESTS, gaussian

checkpoint._MIN_INTERVAL, checkpoint._MAX_SHARE_OF_TIME = 0, 1e9
advance = DeviceBackend.advance

def one_batch_then_die(self, state, measure, max_simulations, seconds):
    if state.pending.number == 4 and state.pending.tally.used:
        os.kill(os.getpid(), signal.SIGKILL)
    return advance(self, state, measure, max_simulations, 0)

DeviceBackend.advance = one_batch_then_die
jabc.pmc(KEY, gaussian(), 1.0, stop=jabc.stopping.Generations(6), checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_kill_within_a_generation_then_resume_in_another_process(path):
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[1])
    assert killed.returncode == -signal.SIGKILL
    saved = checkpoint.read(path)
    assert len(saved.history) == 3
    assert 0 < saved.state["pending.counts"][0] < 1000
    options = {"schedule": None, "stop": Generations(6)}
    assert_same_run(run(checkpoint=path, **options), run(**options))


def test_finished_run_extends_under_a_later_stop(path):
    assert len(run(schedule=None, stop=Generations(2), checkpoint=path).history) == 2
    assert_same_run(
        run(schedule=None, stop=Generations(3), checkpoint=path),
        run(schedule=None, stop=Generations(3)),
    )
    extended, straight = run(schedule=None, checkpoint=path), run(schedule=None)
    assert extended.stop_reason == "stable"
    assert_moments(extended, "theta", *gaussian_abc(extended.tolerance)[:2])
    assert extended.history[2].tolerance == pytest.approx(straight.history[2].tolerance)


def test_fixed_schedule_extends(path):
    run(schedule=Fixed([1.5, 0.7]), checkpoint=path)
    assert_same_run(run(checkpoint=path), run())


def test_finished_run_simulates_nothing(path, monkeypatch):
    first = run(checkpoint=path)
    monkeypatch.setattr(DeviceBackend, "advance", None)
    assert_same_run(run(observed=1, checkpoint=str(path)), first)


def test_every_moment_of_interruption(path, monkeypatch):
    """Ctrl-C after each single batch, however many times it takes."""
    whole, advance, calls = run(batch_size=256), DeviceBackend.advance, []

    def one_batch(self, state, measure, max_simulations, seconds):
        calls.append(None)
        if len(calls) % 2 == 0:
            raise KeyboardInterrupt
        return advance(self, state, measure, max_simulations, 0)

    monkeypatch.setattr(DeviceBackend, "advance", one_batch)
    posterior = None
    while posterior is None or posterior.stop_reason == "interrupted":
        try:
            posterior = run(batch_size=256, checkpoint=path)
        except KeyboardInterrupt:
            assert len(calls) < 20
    assert len(calls) > 30
    assert_same_run(posterior, whole)


def test_larger_budget_continues_on_another_batch_size(path):
    assert run(max_simulations=4000, checkpoint=path).stop_reason == "max_simulations"
    assert_same_draws(run(batch_size=256, checkpoint=path), run())


def scaled(factors, key, params):
    return params["theta"] + jnp.sum(factors) * jax.random.normal(key)


def different_in_a_tail(key, params):
    """Only in 2% of the prior, where nearly every draw was rejected before."""
    return jnp.where(params["theta"] < -2, 1, add_noise(key, params))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": 1.001}, "other data"),
        ({"key": jax.random.key(1)}, "another random key"),
        ({"num_particles": 999}, "another num_particles"),
        ({"schedule": Fixed([1.5, 0.8, 0.4])}, "another schedule"),
        ({"schedule": Quantile()}, "another schedule"),
        ({"kernel": jabc.kernels.StudentMixture(2)}, "another kernel"),
        ({"model": jabc.Model({"theta": dist.Normal(0.0, 1.01)}, add_noise)}, "prior differs"),
        ({"model": jabc.Model(NORMAL | {"x": dist.Normal()}, add_noise)}, "other parameters"),
        ({"model": jabc.Model(NORMAL, different_in_a_tail)}, "another model"),
        ({"model": jabc.Model(NORMAL, add_noise, summary=jnp.tanh)}, "another model"),
        (
            {"model": jabc.Model(NORMAL, add_noise, distance=lambda a, b: (a - b) ** 2)},
            "another model",
        ),
    ],
)
def test_another_call_is_refused(path, change, message):
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(jabc.JabcError, match=message):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_arrays_in_a_partial_are_part_of_the_model(path):
    run(jabc.Model(NORMAL, Partial(scaled, np.array([0.5, 0.5]))), checkpoint=path)
    with pytest.raises(jabc.JabcError, match="another model"):
        run(jabc.Model(NORMAL, Partial(scaled, np.array([0.5, 0.6]))), checkpoint=path)


def host(sd, comment=""):
    def simulate(rng, params):
        return rng.normal(params["theta"], sd) if comment is not None else 0

    return jabc.Model(NORMAL, jabc.HostSimulator(simulate))


def test_host_simulator(path):
    run(host(1.0), max_simulations=2500, checkpoint=path)
    with pytest.raises(jabc.JabcError, match="another model"):
        run(host(1.1), checkpoint=path)
    assert run(host(1.0), max_simulations=3000, checkpoint=path).num_simulations == 3000
    with pytest.warns(jabc.JabcWarning, match="repeats the run's first draws"):
        resumed = run(host(1.0, "edited, to no effect"), checkpoint=path)
    assert_same_draws(resumed, run(host(1.0)))


def test_another_program_with_the_same_draws_resumes_with_a_warning(path):
    run(max_simulations=4000, checkpoint=path)
    with pytest.warns(jabc.JabcWarning, match="repeats the run's first draws"):
        resumed = run(jabc.Model(NORMAL, Partial(scaled, np.array([0.5, 0.5]))), checkpoint=path)
    assert_moments(resumed, "theta", *gaussian_abc(0.4)[:2])


@pytest.mark.slow
def test_a_change_that_only_the_posterior_reaches_is_refused(path):
    """The prior puts one draw in 10,000 where the models differ, and the posterior a fifth."""

    def model(shift):
        def simulate(key, params):
            return add_noise(key, params) + shift * (jnp.abs(params["theta"]) < 0.25)

        return jabc.Model({"theta": dist.Uniform(-2500.0, 2500.0)}, simulate)

    options = {"observed": 0.0, "schedule": Fixed([500.0, 20.0, 2.0, 1.0]), "checkpoint": path}
    run(model(0.0), **options)
    with pytest.raises(jabc.JabcError, match="another model"):
        run(model(0.5), **options)


@dataclasses.dataclass
class Options:
    shift: float = 0.0
    calls: int = 0


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jabc.pmc, jabc.smc])
@pytest.mark.parametrize("block_size", [None, 50])
def test_a_host_simulator_is_replayed_on_every_resume(path, sampler, block_size):
    options = Options()

    def simulate(rng, params):
        options.calls += np.size(params["theta"])
        return rng.normal(params["theta"] + options.shift)

    def call(**extra):
        model = jabc.Model(NORMAL, jabc.HostSimulator(simulate, block_size=block_size))
        return sampler(KEY, model, 1.0, schedule=TOLERANCES, **extra)

    call(max_simulations=2900, checkpoint=path)
    before, options.shift = path.read_bytes(), 0.01
    with pytest.raises(jabc.JabcError, match="another model"):
        call(checkpoint=path)
    assert path.read_bytes() == before
    options.shift = 0.0
    assert_same_draws(call(checkpoint=path), call())
    options.calls = 0
    call(checkpoint=path)
    assert 0 < options.calls <= 150


@pytest.mark.slow
def test_a_callback_in_a_compiled_simulator_is_replayed_too(path):
    options = Options()

    def simulate(key, params):
        def outside(value):
            return np.float32(value + options.shift)

        noisy = add_noise(key, params)
        return jax.pure_callback(outside, noisy, noisy, vmap_method="expand_dims")

    model = jabc.Model(NORMAL, simulate)
    assert_same_draws(run(model, checkpoint=path), run(model, checkpoint=path))
    options.shift = 0.5
    with pytest.raises(jabc.JabcError, match="another model"):
        run(model, checkpoint=path)


def test_a_block_that_the_first_generation_cut_short_is_replayed_alike(path):
    def simulate(rng, params):
        return rng.normal(params["theta"]) + rng.normal(0, 0.1, len(params["theta"]))

    model = jabc.Model(NORMAL, jabc.HostSimulator(simulate, block_size=8192))
    for generations in (1, 2, 3):
        resumed = run(model, schedule=None, stop=Generations(generations), checkpoint=path)
    assert_same_draws(resumed, run(model, schedule=None, stop=Generations(3)))


@pytest.fixture(params=["in process", "on a worker"])
def executor(request):
    with jabc.WorkerPool(1) as pool:
        yield pool if request.param == "on a worker" else None


def test_a_simulator_with_its_own_generator_resumes_on_its_fingerprint(path, executor):
    def model(sd):
        own = np.random.default_rng(1)
        simulate = lambda rng, params: own.normal(params["theta"], sd)  # noqa: E731
        return jabc.Model(NORMAL, jabc.HostSimulator(simulate, executor=executor))

    run(same := model(1.0), max_simulations=2500, checkpoint=path)
    with pytest.raises(jabc.JabcError, match="another model"):
        run(model(1.5), checkpoint=path)
    with pytest.warns(jabc.JabcWarning) as caught:
        resumed = run(same, checkpoint=path)
    assert "does not repeat its own draws" in str(caught[0].message)
    # A worker gets a copy of the generator, which starts again from its first state.
    assert ["its noise repeats" in str(each.message) for each in caught[1:]] == [True] * bool(
        executor
    )
    assert_moments(resumed, "theta", *gaussian_abc(0.4)[:2])


@pytest.mark.slow
def test_a_renamed_distance_resumes_with_an_adjustment_and_a_changed_one_does_not(path):
    def gap(simulated, observed):
        return jnp.abs(simulated - observed)

    def call(distance, **options):
        model = jabc.Model(NORMAL, add_noise, distance=distance)
        return run(model, adjust=jabc.adjustments.Linear(), **options)

    call(gap, max_simulations=4000, checkpoint=path)
    with pytest.raises(jabc.JabcError, match="another model"):
        call(lambda a, b: 2 * jnp.abs(a - b), checkpoint=path)
    assert_same_draws(call(lambda a, b: jnp.abs(a - b), checkpoint=path), call(gap))


def test_a_second_live_run_is_refused_also_through_a_link(path):
    is_running, may_go_on = threading.Event(), threading.Event()

    def simulate(rng, params):
        is_running.set()
        may_go_on.wait(120)
        return rng.normal(params["theta"])

    model, link = jabc.Model(NORMAL, jabc.HostSimulator(simulate)), path.with_name("link")
    link.symlink_to(path)
    first = threading.Thread(target=run, args=(model,), kwargs={"checkpoint": path})
    first.start()
    try:
        assert is_running.wait(120)
        for name in (path, link):
            with pytest.raises(jabc.JabcError, match="in use by a run"):
                run(checkpoint=name)
    finally:
        may_go_on.set()
        first.join()
    assert len(checkpoint.read(path).history) == 2
    assert sorted(path.parent.iterdir()) == [link, path]


TERMINATED = """
import itertools, os, signal, sys, time
import numpyro.distributions as dist
import jabc
from support import KEY

calls = itertools.count()

def simulate(rng, params):
    if next(calls) == 1000:
        # As a slow simulation would, this one outlasts the scheduler's patience.
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)
    time.sleep(0.001)
    return rng.normal(params["theta"])

model = jabc.Model({"theta": dist.Normal(0.0, 1.0)}, jabc.HostSimulator(simulate))
jabc.pmc(KEY, model, 1.0, schedule=jabc.schedules.Fixed([1.5, 0.7, 0.4]), checkpoint=sys.argv[1])
"""


def test_sigterm_saves_the_run_and_then_ends_the_process(path):
    ended = subprocess.run([sys.executable, "-c", TERMINATED, path], cwd=TESTS, timeout=300)
    assert ended.returncode == -signal.SIGTERM
    # No generation was complete, no save was due, and a step holds fewer than 250 draws.
    assert Tally.of(checkpoint.read(path).state["pending.counts"]).used > 700
    with pytest.warns(jabc.JabcWarning, match="repeats the run's first draws"):
        assert_same_draws(run(host(1.0), checkpoint=path), run(host(1.0)))


def test_damaged_and_foreign_files_are_refused_and_kept(path):
    run(checkpoint=path)
    good = path.read_bytes()
    middle = len(good) // 2
    flipped = (
        good[:middle]
        + bytes(each ^ 1 for each in good[middle : middle + 400])
        + good[middle + 400 :]
    )
    for content in (good[:middle], good[:-10], flipped, b"time,velocity\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(jabc.JabcError, match="truncated or damaged"):
            run(checkpoint=path)
        assert path.read_bytes() == content


def test_newer_format_is_refused(path):
    header = json.dumps({"kind": "jabc checkpoint", "format": 99}).encode()
    with path.open("wb") as stream:
        np.savez(stream, header=np.frombuffer(header, np.uint8))
    with pytest.raises(jabc.JabcError, match=r"format 99.*Upgrade"):
        run(checkpoint=path)


def test_unwritable_path_is_refused_before_any_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr(DeviceBackend, "advance", None)
    for path in (tmp_path / "missing" / "run", tmp_path):
        with pytest.raises(jabc.JabcError, match="Cannot write"):
            run(checkpoint=path)


def test_full_disk_keeps_the_last_good_checkpoint(path, monkeypatch):
    fsync = os.fsync

    def full_after_the_first_generation(descriptor):
        if path.exists() and not os.path.isdir(descriptor) and os.fstat(descriptor).st_size > 9999:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_the_first_generation)
        with pytest.raises(jabc.JabcError, match="no space left"):
            run(checkpoint=path)
    assert list(path.parent.iterdir()) == [path]
    assert_same_run(run(checkpoint=path), run())


@pytest.mark.slow
def test_format_1_still_resumes(path):
    """Written by this same call with Generations(2). It must never be written again."""
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "format-1.checkpoint", path)
    stored = checkpoint.read(path).history[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's code or the version of JAX")
        posterior = run(schedule=None, num_particles=150, stop=Generations(3), checkpoint=path)
    assert len(posterior.history) == 3
    np.testing.assert_array_equal(
        posterior.history[0].particles["theta"], stored.particles["theta"]
    )
    assert_moments(posterior, "theta", *gaussian_abc(posterior.tolerance)[:2])
