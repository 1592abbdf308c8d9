"""When to save a PMC run, and whether a saved one may be resumed.

A finished generation is saved before it is weighed. Resuming weighs it under the stops of the new
call, so that a run which is extended equals one that never stopped.
"""

import re
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc.core import fingerprint
from jabc.core.errors import JabcError, JabcWarning
from jabc.core.generation import Tally
from jabc.core.model import Problem
from jabc.samplers import checkpoint_file
from jabc.samplers.pmc import State
from jabc.samplers.pmc_settings import Settings
from jabc.samplers.run import Run

_MIN_INTERVAL = 10.0
_MAX_SHARE_OF_TIME = 0.02
_NUM_WITNESSES = 8
_MUST_MATCH = {
    "parameters": "another model, with other parameters",
    "observed": "other data",
    "dtype": "another precision",
    "key": "another random key",
    "num_particles": "another num_particles",
    "kernel": "another kernel",
    "schedule": "another schedule",
    "recycle": "another value of recycle",
}


def _text(strategy: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+|\b[\w.<>]+\.(?=[A-Za-z_]\w*[( ])", "", repr(strategy))


def identify(
    problem: Problem, settings: Settings, key: jax.Array, observed: Any, summary: Any
) -> dict[str, Any]:
    """What a checkpoint records of the call that wrote it."""
    host_function = getattr(problem.simulator, "fn", None)
    return {
        "parameters": [[site.name, list(site.shape)] for site in problem.prior.sites],
        "observed": fingerprint.of_arrays(observed),
        "dtype": jnp.result_type(float).name,
        "key": jax.random.key_data(key).tolist(),
        "num_particles": settings.num_particles,
        "kernel": _text(settings.kernel),
        "schedule": "Fixed" if settings.is_fixed else _text(settings.schedule),
        "recycle": settings.recycle,
        "stops": [_text(stop) for stop in settings.stops],
        "versions": {package: version(package) for package in ("jax", "numpyro")},
        "prior": fingerprint.of_prior(problem),
        "is_traced": host_function is None,
        "simulator": fingerprint.of_traced_simulator(problem, summary)
        if host_function is None
        else fingerprint.of_python(host_function, problem.summary, problem.distance),
    }


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, Any], is_writer: bool) -> None:
        self._path, self._identity, self._is_writer = path, identity, is_writer
        self._due = time.monotonic() + _MIN_INTERVAL

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, run: Run) -> None:
        started = time.monotonic()
        if not self._is_writer:
            return
        leaves = checkpoint_file.leaves_by_path(run.state._replace(observed_summary=None))
        state = {name: np.asarray(leaf) for name, leaf in leaves.items()}
        checkpoint_file.write(
            self._path, checkpoint_file.Contents(self._identity, state, run.history)
        )
        ended = time.monotonic()
        self._due = ended + max(_MIN_INTERVAL, (ended - started) / _MAX_SHARE_OF_TIME)

    def resume(
        self, fresh: State, settings: Settings, replay: Callable[[State, int], State]
    ) -> Run:
        """The saved run, or a new one. `replay` advances a state within a simulation budget."""
        saved = checkpoint_file.read(self._path)
        if saved is None:
            return Run(fresh)
        for name, difference in _MUST_MATCH.items():
            if saved.identity.get(name) != self._identity[name]:
                raise self._refusal(difference)
        state = self._restore(fresh, saved)
        if settings.is_fixed:
            used = [*(record.tolerance for record in saved.history), state.pending.tolerance]
            given = settings.schedule.tolerances[: len(used)]  # type: ignore[attr-defined]
            dtype = self._identity["dtype"]
            if not np.array_equal(np.array(used, dtype), np.array(given, dtype)):
                raise self._refusal("another schedule")
        rate = settings.hopeless_rate(is_first=not saved.history)
        pending = state.pending._replace(
            hopeless_rate=jax.device_put(np.array(rate, self._identity["dtype"]))
        )
        run = Run(state._replace(pending=pending), Tally(*pending.counts.tolist()), saved.history)
        self._check_model(saved.identity, fresh, run, replay)
        return run

    def _refusal(self, difference: str) -> JabcError:
        return JabcError(
            f"The checkpoint {self._path} is of a run with {difference}. Repeat that call to resume"
            " it, or give another path to start afresh."
        )

    def _restore(self, fresh: State, saved: checkpoint_file.Contents) -> State:
        arrays, old_stops, stops = (
            dict(saved.state),
            saved.identity["stops"],
            self._identity["stops"],
        )
        if old_stops != stops:
            memory = dict(zip(old_stops, arrays[".stop_memory"], strict=True))
            kept = [memory.get(stop, np.nan) for stop in stops]
            arrays[".stop_memory"] = np.array(kept, self._identity["dtype"])
            arrays[".deferred_code"] = arrays[".num_repeats"] = np.zeros((), np.int32)
        template = fresh._replace(observed_summary=None)
        leaves = []
        for name, leaf in checkpoint_file.leaves_by_path(template).items():
            array = arrays.get(name)
            if array is None or (array.shape, array.dtype) != (leaf.shape, leaf.dtype):
                raise self._refusal("another model or other settings")
            leaves.append(jax.device_put(array))
        state = jax.tree.unflatten(jax.tree.structure(template), leaves)
        return state._replace(observed_summary=fresh.observed_summary)

    def _check_model(
        self, saved: dict[str, Any], fresh: State, run: Run, replay: Callable[[State, int], State]
    ) -> None:
        """A changed digest proves a change only for traced code, under the same libraries."""
        now = self._identity
        changed = [part for part in ("prior", "simulator") if saved[part] != now[part]]
        if not changed:
            return
        is_proof = saved["versions"] == now["versions"] and ("prior" in changed or now["is_traced"])
        if is_proof or not _repeats_first_draws(fresh, run, replay):
            part = "prior" if "prior" in changed else "simulator, summary or distance"
            raise self._refusal(f"another model: the {part} differs")
        warnings.warn(
            f"The model's code or the version of JAX has changed since {self._path} was written."
            " It repeats the run's first draws, so the run goes on; start afresh if the model"
            " differs.",
            JabcWarning,
            stacklevel=5,
        )


def _repeats_first_draws(fresh: State, run: Run, replay: Callable[[State, int], State]) -> bool:
    """Simulate again the first few accepted draws of the first generation, and compare."""
    if run.history:
        rows, tolerance = run.state.archive.particles.rows[0], run.history[0].tolerance
        num_simulations = run.history[0].num_simulations
    else:
        rows, tolerance = (
            run.state.pending.particles.rows[: run.tally.accepted],
            float(fresh.pending.tolerance),
        )
        num_simulations = run.tally.simulations
    expected = np.asarray(rows)[:_NUM_WITNESSES]
    pending = fresh.pending._replace(
        tolerance=jnp.asarray(tolerance * (1 + 1e-6), fresh.pending.tolerance.dtype),
        needed=jnp.int32(len(expected)),
        min_draws=jnp.int32(0),
    )
    found = replay(fresh._replace(pending=pending), num_simulations).pending.particles.rows
    with np.errstate(invalid="ignore"):
        scale = np.nan_to_num(np.abs(expected), posinf=0).max(axis=0, initial=0)
        return bool(
            np.isclose(np.asarray(found)[: len(expected)], expected, 0, 1e-4 * scale, True).all()
        )
