"""`simulate`: a table of simulations from the prior."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc._util.errors import JabcError, warn
from jabc.backends import simulations
from jabc.backends.mesh import DeviceMesh
from jabc.backends.sources import Source
from jabc.core.model import Model, problem_of
from jabc.core.simulation_table import SimulationTable, require_room
from jabc.engine.checkpoint import owning
from jabc.engine.driver import Budget, Driver
from jabc.engine.journal import Entry, Journal
from jabc.engine.recording import Recording
from jabc.results.progress import ProgressBar

# So that `simulate` and `infer` share no random numbers, even with one key.
_LABEL = 0x7AB1E


class _Filling:
    """The driver's task and its run: one round, with nothing to learn."""

    history, num_failed, is_ready = (), 0, False

    def __init__(self, recording: Recording, count: int) -> None:
        self._recording, self._count = recording, count
        self.agree, self.release = recording.agree, recording.release

    @property
    def num_simulations(self) -> int:
        return self._recording.num_simulations

    @property
    def stop_reason(self) -> str | None:
        return "max_simulations" if self._recording.is_done[: self._count].all() else None

    def simulate(self, run: Any, max_simulations: float, seconds: float) -> "_Filling | None":
        return self if self._recording.advance(math.inf, seconds) else None

    def update(self, run: Any) -> "_Filling":
        return self

    def contents(self, run: Any) -> Any:
        return self._recording.contents()

    def show(self, run: Any, bar: ProgressBar) -> None:
        done = self._recording.num_rows
        bar.show_share(f"{done:,} of {self._count:,} simulations", done / self._count)


@standard_promotion()
def simulate(
    key: Array,
    model: Model,
    num_simulations: int,
    *,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimulationTable:
    """Draw parameters from the prior, and simulate raw data at each.

    An exception or Ctrl-C loses nothing: the finished rows are in the checkpoint, and in the
    exception's attribute `simulations`.

    Args:
        key: A JAX random key.
        model: Its summary and its distance are not used.
        num_simulations: The number of rows. Those that fail are kept, and marked.
        devices, progress: As for `pmc`. The devices do not change the rows.
        checkpoint: A file from which the same call resumes. A larger number of rows extends it.

    Returns:
        A `SimulationTable`, for `jabc.train` or `jabc.infer`.

    Example:
        >>> import jax, jabc
        >>> jabc.simulate(jax.random.key(0), jabc.models.normal_mean(), 1000)
        SimulationTable(1,000 simulations of mu, with data of shape (25,))
    """
    problem, key = problem_of(model, allows_learners=True), random_key(key)
    count, mesh = whole_number("num_simulations", num_simulations), DeviceMesh.of(devices)
    source = Source.of(problem, mesh)
    require_room(count, source.template.arrangement.size if source.template else 1)
    call = {"sampler": "simulate", "key": jax.random.key_data(key).tolist()}
    recording = Recording(source, problem.prior, count, call, mesh)
    keys = jax.random.split(streams.derive(key, _LABEL))
    with owning(checkpoint, mesh, Journal) as journal, ProgressBar(progress) as bar:
        recording.resume(journal)
        with recording.losing_nothing(journal, recording.table):
            coordinates = simulations.prior_draws(problem.prior, keys[0], count).coordinates
            if recording.rounds:
                recording.continue_round(coordinates)
            else:
                recording.add_round(keys[1], coordinates, Entry({}, {}))
            filling = _Filling(recording, count)
            Driver[Any](filling, filling, Budget(), bar, journal).drive()
    if recording.template is None:
        raise JabcError(f"The simulator failed in all {count:,} draws. Mend it, or the prior.")
    table = recording.table(np.arange(count))
    if num_failed := int(table.failed.sum()):
        warn(
            f"{num_failed:,} of {count:,} simulations failed (NaN, infinity or an error). They are"
            " kept, and marked in the table's `failed`."
        )
    return table
