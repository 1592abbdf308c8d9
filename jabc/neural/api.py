"""`jabc.infer`."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jabc._util import streams
from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc._util.errors import warn
from jabc.backends.mesh import DeviceMesh
from jabc.backends.simulations import FEWEST_ROWS
from jabc.backends.tabulating import Tabulator
from jabc.core import identity
from jabc.core.model import Model, problem_of, whole
from jabc.core.simulation_table import SimulationTable, require_room, require_table
from jabc.engine.checkpoint import owning
from jabc.engine.driver import Budget, Driver
from jabc.engine.journal import Journal
from jabc.engine.recording import Recording, Summarising
from jabc.neural import embeddings
from jabc.neural.conclusion import Conclusion
from jabc.neural.rounds import Rounds
from jabc.numerics.networks import training
from jabc.results import from_prior
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import Caution, annotated, cautions

# Beyond so many numbers of raw data, a model that has a summary keeps only that.
_MAX_RAW_NUMBERS = 100_000_000


@standard_promotion()
def infer(
    key: Array,
    model: Model,
    observed: Any,
    *,
    max_simulations: int,
    simulations: SimulationTable | None = None,
    embedding: str | Callable[[Any], Any] | None = None,
    max_seconds: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Infer a posterior from raw data and a budget, with no summary, distance or tolerance.

    This is sequential neural posterior estimation with truncated proposals, after Deistler,
    Goncalves and Macke (2022). Each round simulates from the prior, truncated to where the last
    estimate q(θ | x) is not negligible. The result is prior × (q / prior)ᵃ × Lᵇ, where L is a
    neural likelihood estimate, and held-out simulations choose a and b.

    An exception loses no finished simulation: they are in the checkpoint, and in the exception's
    attribute `simulations`.

    Args:
        key: A JAX random key.
        model: Its distance is not used. If it has a summary, the networks learn from that.
        observed: Raw data, shaped as the simulator's output.
        max_simulations: The budget. All of it is spent, and never more.
        simulations: A table of this model to start from. It costs no budget, which may then be 0.
        embedding: As for `train`.
        max_seconds: Simulating ends then, and any training that is left is brief.
        devices: The simulations are spread over these, which changes none of them.
        checkpoint: A file from which the same call resumes. A larger budget extends a finished run.
        progress: Whether to show a progress bar, as for `pmc`.

    Returns:
        A `Posterior`, without an evidence, whose `simulations` is the run's table.
        `diagnostics["learning_error"]` estimates the largest error of any mean (in posterior sds)
        or sd (relative), and `diagnostics["misfit_p_value"]` tests the model against the data.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> posterior = jabc.infer(jax.random.key(0), model, model.observed, max_simulations=2000)
        >>> print(len(posterior.simulations), f"{posterior.std()['mu']:.1f}")
        2000 0.2
    """
    problem, key = problem_of(model, allows_learners=True), random_key(key)
    count = whole_number("max_simulations", max_simulations, FEWEST_ROWS * (simulations is None))
    budget = Budget(count, Budget.of(None, max_seconds).max_seconds)
    deadline, mesh = time.monotonic() + budget.max_seconds, DeviceMesh.of(devices)
    tabulator = Tabulator.of(problem, observed)
    tabulator.hide_padding()
    choices, source = (
        embeddings.candidates(tabulator.arrangement, embedding),
        tabulator.source(mesh),
    )
    call: dict[str, Any] = {"sampler": "infer", "key": jax.random.key_data(key).tolist()}
    call |= {"observed": identity.of_arrays(tabulator.reading.data_with_gaps), "simulations": None}
    if simulations is not None:
        call["simulations"] = require_table(simulations)._digest()
        # The table may be that of a run with this very key, whose draws must not come again.
        key = streams.derive(key, len(simulations))
    assert source.template is not None
    with owning(checkpoint, mesh, Journal) as journal, ProgressBar(progress) as bar:
        is_summarised = simulations is not None and bool(simulations._summary)
        is_summarised |= count * source.template.arrangement.size > _MAX_RAW_NUMBERS
        if journal is not None and (first := next(journal.read(), None)):
            is_summarised = first.header["is_summarised"]
        summarising = None
        if is_summarised and problem.summary is not whole:
            summarising = Summarising(
                tabulator.template, tabulator.summarise, tabulator.summary_digest
            )
        require_room(count, (tabulator if summarising else source.template).arrangement.size)
        recording = Recording(source, problem.prior, count, call, mesh, summarising)
        rounds = Rounds(key, tabulator, recording, choices, (count, deadline))
        if simulations is not None:
            rounds.start_from(simulations, source.template)
        recording.resume(journal)
        with recording.losing_nothing(journal, rounds.simulations):
            rounds.resume()
            reason, uncounted = Driver[Any](rounds, rounds, budget, bar, journal).drive()
            with training.ending_at(deadline):
                total = recording.num_simulations + uncounted
                posterior = Conclusion(rounds, reason, total, bar).posterior()
            posterior = from_prior.completed(posterior, problem.prior)
            posterior = annotated(posterior, **tabulator.findings())
            # Within, since a caller may have made errors of warnings.
            for message in cautions(posterior):
                warn(message, Caution)
    return posterior
