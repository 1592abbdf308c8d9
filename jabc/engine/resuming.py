"""Whether a saved run is the one that a call asks for, and its state if so.

The settings and the data must be the same. The model is the same if its fingerprints are; if they
differ, or cannot see all of it, some saved draws are simulated again and compared.
"""

import math
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util.errors import JabcError, warn
from jabc._util.stored import named_arrays
from jabc.backends.base import Backend
from jabc.backends.host.draws import Draws
from jabc.backends.host.gather import repeats_itself
from jabc.backends.setup import Setup
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.digest import Digest
from jabc.core import identity
from jabc.core.algorithm import Job, State
from jabc.core.generation import Tally, no_counts
from jabc.core.measure import Measure
from jabc.core.model import Target, as_features, euclidean, whole
from jabc.engine.checkpoint import Checkpoint, Store
from jabc.engine.generations import Run

_DIFFERENCES = {
    "parameters": "another model, with other parameters",
    "dtype": "another precision",
    "key": "another random key",
    "observed": "other data",
    "simulations": "another table of simulations to start from",
    "learners": "another learned summary or fitted distance, or with or without an adjustment",
    "recycle": "another value of recycle",
    "chains": "another tolerance or num_samples",
    "temperatures": "other temperatures",
}
# How many accepted draws are repeated, of each of two generations. Outside JAX they may be costly.
_WITNESSES, _HOST_WITNESSES, _EDITED_HOST_WITNESSES = 256, 8, 48


def identify(job: Job, setup: Setup) -> dict[str, Any]:
    """What every sampler's call must share with the one that wrote its checkpoint."""
    return {
        "sampler": job.settings.open().describe()["sampler"],
        "parameters": [[site.name, list(site.shape)] for site in job.prior.sites],
        "dtype": jnp.result_type(float).name,
        "key": jax.random.key_data(job.key).tolist(),
        "observed": None if setup.data is None else identity.of_arrays(setup.data),
    }


def require_same(checkpoint: Store, saved: dict[str, Any], call: dict[str, Any]) -> None:
    for name, value in call.items():
        if saved.get(name) != value:
            raise checkpoint.refusal(_DIFFERENCES.get(name, f"another {name}"))


def _digests(setup: Setup, measure: Measure | None) -> list[Digest]:
    """Of the user's compiled functions, but for the prior."""
    parts = [*setup.traced[1:], measure and measure.method]
    return [each.fingerprint for each in parts if isinstance(each, Bundle)]


def fingerprints(setup: Setup, measure: Measure | None) -> dict[str, Any]:
    source, digests = setup.traced.prior.source, _digests(setup, measure)
    code: list[Any] = [c for each in digests for c in each.objects if isinstance(c, types.CodeType)]
    if setup.host_simulator is not None:
        functions = setup.host_simulator.fn, *setup.given[2:]
        code += [each for each in functions if each not in (whole, euclidean, as_features)]
    prior = (source if isinstance(source, Bundle) else bundle(source)).fingerprint
    return {
        "prior": prior.text,
        "model": [*(each.text for each in digests), identity.of_code(*code)],
    }


def restore(checkpoint: Checkpoint, arrays: dict[str, np.ndarray], fresh: State) -> State:
    """The saved state, which must have the shapes of a fresh one."""
    leaves = []
    for name, leaf in named_arrays(fresh).items():
        array = arrays.get(name)
        if array is None or (array.shape, array.dtype) != (leaf.shape, leaf.dtype):
            raise checkpoint.refusal("another model or other settings")
        leaves.append(jax.device_put(array))
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


class _Witnesses(NamedTuple):
    """Saved draws of one generation, and the state from which they are made again."""

    rows: np.ndarray
    state: State
    measure: Measure | None
    # After so many draws, those that are still missing are not going to come.
    max_draws: float
    # How far rounding may have moved each number of the rows.
    slack: np.ndarray

    def replay(self, backend: Backend) -> np.ndarray:
        state = self.state
        try:
            while step := backend.advance(state, self.measure, math.inf, 0.05):
                state = step.state
                if step.is_complete or step.tally.used >= self.max_draws:
                    break
        finally:
            backend.release()
        return np.asarray(state.pending.particles.rows)[: len(self.rows)]

    def agree(self, expected: np.ndarray, found: np.ndarray) -> bool:
        """In order, but for the few draws that rounding has moved across the tolerance."""
        tolerance = np.ravel(self.state.pending.tolerance)

        def is_marginal(row: np.ndarray, slack: np.ndarray) -> bool:
            return bool(np.any(np.abs(row[: tolerance.size] - tolerance) < slack[: tolerance.size]))

        i = j = num_skipped = 0
        with np.errstate(invalid="ignore"):
            while max(i, j) < len(expected):
                slack = self.slack[i]
                is_same = np.isclose(found[j], expected[i], 0, slack, equal_nan=True)
                if (is_same | np.isinf(slack)).all():
                    i, j = i + 1, j + 1
                elif (num_skipped := num_skipped + 1) > len(expected) // 50:
                    return False
                elif is_marginal(expected[i], slack):
                    i += 1
                elif is_marginal(found[j], slack):
                    j += 1
                else:
                    return False
        return True


def _sizes(rows: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(rows), posinf=0)


def _rewound(state: State, rows: np.ndarray, max_draws: float, block: int, **changes: Any) -> State:
    """With no draws yet, and complete once it has as many as `rows`."""
    pending = state.pending
    # A host simulator's block was cut at `min_draws`. One that the replay reaches must be so again.
    is_cut = block > 1 and pending.min_draws // block * block < max_draws
    goals = {"needed": jnp.int32(len(rows)), "min_draws": pending.min_draws * int(is_cut)}
    blank = pending.particles.empty(len(pending.particles.rows), pending.particles.columns)
    return state._replace(
        pending=pending._replace(**goals | changes, counts=no_counts(), particles=blank)
    )


def _witnesses(job: Job, fresh: State, run: Run, count: int, block: int) -> list[_Witnesses]:
    """Of the first generation, which spans the prior, and of the latest, near the posterior."""
    pending, found = run.state.pending, []
    tally, rows = Tally.of(pending.counts), np.asarray(pending.particles.rows)
    num_scores, scale = pending.particles.columns.num_scores, np.zeros(rows.shape[1])
    if job.algorithm.first_particles is not None and pending.number > 1:
        first, measure = np.asarray(job.algorithm.first_particles(run.state).rows), run.measure
        tolerance = run.history[0].tolerance if run.history else pending.tolerance
        limit: float = (run.history[0].num_simulations if run.history else run.num_simulations) * 4
        limit, first = limit * count / len(first), first[:count]
        scale = _sizes(first).max(axis=0)
        slack = np.tile(1e-4 * scale, (len(first), 1))
        if measure is not None and measure.stages.count > 1:
            # A refit has replaced these particles' distances, so their features must speak.
            measure, slack[:, :num_scores] = measure.first_stage(), np.inf
        tolerance = jnp.asarray(tolerance * (1 + 1e-6), pending.tolerance.dtype)
        state = _rewound(fresh, first, limit, block, tolerance=tolerance)
        found.append(_Witnesses(first, state, measure, limit, slack))
    if pending.needed > 0:
        rows = rows[: min(tally.accepted, count)]
        limit = tally.used * 4 * len(rows) / max(tally.accepted, 1)
        state = _rewound(run.state, rows, limit, block)
    else:
        # A sweep of MCMC moves keeps each draw in the row of its index. No block may be cut.
        rows = rows[: min(tally.used, math.ceil(4 * count / block) * block)]
        state = _rewound(run.state, rows, 0, 1, needed=jnp.int32(0), min_draws=jnp.int32(len(rows)))
        limit = len(rows)
    if job.algorithm.first_particles is None:
        # Log-likelihoods span many powers of ten, and each digit of them counts.
        slack = max(100 * np.finfo(rows.dtype).eps, 1e-9) * (1 + _sizes(rows))
    else:
        slack = np.tile(
            1e-4 * np.maximum(scale, _sizes(rows).max(axis=0, initial=0)), (len(rows), 1)
        )
        slack[:, :num_scores] = np.minimum(
            slack[:, :num_scores], 0.01 * np.ravel(pending.tolerance)
        )
    return [*found, *[_Witnesses(rows, state, run.measure, limit, slack)] * (len(rows) > 0)]


def _is_repeatable(setup: Setup, backend: Backend, group: _Witnesses, found: np.ndarray) -> bool:
    if setup.host_simulator is not None:
        values = group.state.pending.particles.with_rows(group.rows).values  # type: ignore[arg-type]
        seeds = np.arange(2 * len(values)).reshape(-1, 2)
        draws = Draws.of(0, seeds, setup.given.prior.unflatten(values))
        if not repeats_itself(setup.host_simulator, draws):
            return False
    # Twice, since a few draws of a discrete simulator can agree by chance.
    return all(group.agree(found, group.replay(backend)) for _ in range(2))


def check_model(
    checkpoint: Checkpoint,
    changed: list[str],
    setup: Setup,
    job: Job,
    backend: Backend,
    fresh: State,
    run: Run,
) -> None:
    """Refuse another model. `changed` names the fingerprints that differ from the saved ones."""
    host, is_likelihood = setup.host_simulator, isinstance(setup.given, Target)
    operations = {name for each in _digests(setup, run.measure) for name in each.operations}
    runs_python = host is not None or bool(operations & {"pure_callback", "io_callback"})
    if not (changed or runs_python):
        return
    part = "log-likelihood or its data" if is_likelihood else "simulator, summary or distance"
    refusal = checkpoint.refusal(
        f"another model: the {'prior' if 'prior' in changed else part} differs"
    )
    count = _WITNESSES if host is None else _EDITED_HOST_WITNESSES if changed else _HOST_WITNESSES
    groups = _witnesses(job, fresh, run, count, (host and host.block_size) or 1)
    if changed and not groups:
        raise refusal
    for group in groups:
        if group.agree(group.rows, found := group.replay(backend)):
            continue
        if changed or _is_repeatable(setup, backend, group, found):
            raise refusal
        warn(cannot_be_checked(checkpoint))
        return
    if changed:
        draws = "saved draws" if is_likelihood else "the run's first draws and its latest"
        warn(has_changed(checkpoint, draws))


def cannot_be_checked(checkpoint: Store) -> str:
    return (
        "The simulator does not repeat its own draws, so it cannot be checked against"
        f" {checkpoint.path}. Its code is the same, so the run goes on; start afresh if a"
        " setting or a file that it reads has changed. To have it checked, draw all its random"
        " numbers from its first argument."
    )


def has_changed(checkpoint: Store, draws: str) -> str:
    return (
        f"The model's code or the version of JAX has changed since {checkpoint.path} was"
        f" written. It repeats {draws}, so the run goes on; start afresh if the model differs."
    )


def different_checkpoints() -> JabcError:
    return JabcError(
        "The processes found different checkpoints. Put the file where all of them can read it."
    )
