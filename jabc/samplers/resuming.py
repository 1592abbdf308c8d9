"""What a checkpoint of a sequential ABC sampler must share with the call that resumes it."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc.backends.base import Backend
from jabc.core import fingerprint
from jabc.core.model import Problem
from jabc.samplers import checkpoint_file
from jabc.samplers.checkpoint import Checkpoint
from jabc.samplers.pmc_settings import Settings
from jabc.samplers.run import Run

OTHER_LEARNING = "another learned summary or fitted distance, or with or without an adjustment"
_NUM_WITNESSES = 8
_MUST_MATCH = {
    "observed": "other data",
    "learning": OTHER_LEARNING,
    "num_particles": "another num_particles",
    "kernel": "another kernel",
    "schedule": "another schedule",
    "recycle": "another value of recycle",
    "simulations_per_particle": "another simulations_per_particle",
    "chains": "another tolerance or num_samples",
}
_MODEL_PARTS = {"prior": "prior", "simulator": "simulator, summary or distance"}


def _text(strategy: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+|\b[\w.<>]+\.(?=[A-Za-z_]\w*[( ])", "", repr(strategy))


def identify(problem: Problem, settings: Settings, observed: Any, summary: Any) -> dict[str, Any]:
    count = getattr(settings, "num_samples", 0)
    host_function = getattr(problem.simulator, "fn", None)
    return {
        "observed": fingerprint.of_arrays(observed),
        "learning": None,
        "num_particles": settings.num_particles,
        "kernel": _text(settings.kernel),
        "schedule": "Fixed" if settings.is_fixed else _text(settings.schedule),
        "recycle": settings.recycle,
        "simulations_per_particle": getattr(settings, "simulations_per_particle", None),
        "chains": [_text(settings.stops[0]), count] if count else None,
        "stops": [_text(stop) for stop in settings.stops],
        "is_traced": host_function is None,
        "simulator": fingerprint.of_traced_simulator(problem, summary)
        if host_function is None
        else fingerprint.of_python(host_function, problem.summary, problem.distance),
    }


def resume(checkpoint: Checkpoint, fresh: Any, settings: Settings, backend: Backend) -> Run:
    """The saved run, or a new one."""
    saved = checkpoint.read(_MUST_MATCH)
    if saved is None:
        return Run(fresh)
    run = checkpoint.restore(fresh, _under_new_stops(saved, checkpoint.identity))
    dtype, pending = checkpoint.identity["dtype"], run.state.pending
    if settings.is_fixed:
        used = [*(record.tolerance for record in saved.history), run.state.goal]
        given = settings.schedule.tolerances[: len(used)]  # type: ignore[attr-defined]
        pairs = zip(used, given, strict=False)
        if len(given) < len(used) or any(
            (np.array(a, dtype) != np.array(b, dtype)).any() for a, b in pairs
        ):
            raise checkpoint.refusal("another schedule")
    rate = settings.hopeless_rate(is_first=not saved.history)
    pending = pending._replace(hopeless_rate=jax.device_put(np.array(rate, dtype)))
    run = dataclasses.replace(run, state=run.state._replace(pending=pending))
    checkpoint.check_model(
        saved.identity,
        _MODEL_PARTS,
        "the run's first draws",
        lambda: _repeats_first_draws(fresh, run, backend),
    )
    return run


def _under_new_stops(
    saved: checkpoint_file.Contents, identity: dict[str, Any]
) -> checkpoint_file.Contents:
    arrays, old_stops, stops = dict(saved.state), saved.identity["stops"], identity["stops"]
    if old_stops != stops:
        memory = dict(zip(old_stops, arrays[".stop_memory"], strict=True))
        kept = [memory.get(stop, np.nan) for stop in stops]
        arrays[".stop_memory"] = np.array(kept, identity["dtype"])
        arrays[".deferred_code"] = arrays[".num_repeats"] = np.zeros((), np.int32)
    return saved._replace(state=arrays)


def _replay(backend: Backend, state: Any, max_simulations: int) -> Any:
    try:
        step = backend.advance(state, max_simulations, 1.0)
        while step is not None:
            state = step.state
            if step.is_complete:
                break
            step = backend.advance(state, max_simulations - step.tally.simulations, 1.0)
    finally:
        backend.release()
    return state


def _repeats_first_draws(fresh: Any, run: Run, backend: Backend) -> bool:
    """Simulate again the first few accepted draws of the first generation, and compare."""
    state = run.state
    if state.pending.number > 1:
        rows = state.first.rows
        tolerance = run.history[0].tolerance if run.history else state.pending.tolerance
    else:
        rows, tolerance = state.pending.particles.rows[: run.tally.accepted], state.goal
    num_simulations = run.history[0].num_simulations if run.history else run.num_simulations
    expected = np.asarray(rows)[:_NUM_WITNESSES]
    pending = fresh.pending._replace(
        tolerance=jnp.asarray(tolerance * (1 + 1e-6), fresh.pending.tolerance.dtype),
        needed=jnp.int32(len(expected)),
        min_draws=jnp.int32(0),
    )
    found = _replay(
        backend, fresh._replace(pending=pending), num_simulations
    ).pending.particles.rows
    if state.pending.measure is not None:
        # Later stages have replaced the distances. The features say more.
        found, expected = np.asarray(found)[:, 1:], expected[:, 1:]
    with np.errstate(invalid="ignore"):
        scale = np.nan_to_num(np.abs(expected), posinf=0).max(axis=0, initial=0)
        return bool(
            np.isclose(np.asarray(found)[: len(expected)], expected, 0, 1e-4 * scale, True).all()
        )
