"""`jabc.aais`."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array

from jabc._util.arguments import standard_promotion
from jabc._util.errors import JabcError
from jabc.backends.mesh import DeviceMesh
from jabc.core import identity
from jabc.core.model import Target
from jabc.core.tracing import Signature
from jabc.engine.checkpoint import Contents
from jabc.engine.driver import Budget
from jabc.engine.generations import Generations, Run
from jabc.engine.launch import Execution, Plan, launch
from jabc.results.posterior import Posterior
from jabc.samplers.aais import start as starting
from jabc.samplers.aais.algorithm import AAIS
from jabc.samplers.aais.reporter import AaisReporter
from jabc.samplers.aais.settings import Settings, make_settings
from jabc.samplers.aais.task import SEEDS, Searching

Groups = Sequence[Mapping[str, Any]]


@standard_promotion()
def aais(
    key: Array,
    prior: Mapping[str, Any] | Callable[[], Any],
    log_likelihood: Callable[[dict[str, Array]], Any],
    *,
    num_particles: int = 8000,
    num_draws: int = 20_000,
    num_repeats: int = 4,
    max_components: int = 64,
    temperatures: Sequence[float] | None = None,
    start: Groups | Callable[[Array], Groups] | None = None,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior and the evidence, by annealed adaptive importance sampling.

    A Student-t mixture q is adapted to prior × likelihood^β while β rises to 1 (Liu 2014). Fresh
    draws from it then have weights w = prior × likelihood / q, whose mean is the evidence. Last,
    a search climbs to the modes that annealing can lose, and if the draws lack one, q is mended.

    Args:
        key: A JAX random key.
        prior: A dict of NumPyro or frozen SciPy distributions, or a NumPyro model function without
            arguments.
        log_likelihood: Takes one draw, a dict, and returns one number, in JAX. It may be a
            `jax.tree_util.Partial`; new arrays in it then compile nothing.
        num_particles: Draws in each round of adaptation, for each repeat.
        num_draws: Fresh draws from each repeat's frozen mixture. They are the result.
        num_repeats: Independent adaptations. Their scatter checks the evidence.
        max_components: Of each repeat's Student-t mixture.
        temperatures: Powers of the likelihood that rise to 1, one for each round. By default
            they are chosen as the run goes.
        start: Where the modes are, in place of annealing: a list with a dict of draws for each
            first component, or a function of a key that gives such a list for each repeat.
        max_simulations: Calls of the likelihood, the search's included. Never exceeded.
        max_seconds, batch_size, devices, checkpoint, progress: As for `pmc`.

    Returns:
        A `Posterior` with its `log_evidence`. After a spent budget or Ctrl-C it is that of the last
        complete round, with a warning, and has no evidence unless the annealing was over.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> def log_likelihood(params):
        ...     return dist.Normal(params["mu"], 1).log_prob(1.0)
        >>> posterior = jabc.aais(jax.random.key(0), {"mu": dist.Normal(0, 1)}, log_likelihood)
        >>> round(posterior.log_evidence, 1)
        -1.5
    """
    if start is not None and temperatures is not None:
        raise JabcError("start takes the place of annealing; give it or temperatures, not both.")
    target = Target.of(prior, log_likelihood)
    sizes = num_particles, num_draws, num_repeats, max_components
    settings = make_settings(target.prior, *sizes, temperatures)
    budget = Budget.of(max_simulations, max_seconds)
    execution = Execution(budget, DeviceMesh.of(devices), checkpoint, progress)
    return launch_aais(key, target, settings, start, batch_size, execution, searches=True)


def launch_aais(
    key: Array,
    target: Target,
    settings: Settings,
    start: Any,
    batch_size: int | None,
    execution: Execution,
    *,
    searches: bool = False,
) -> Posterior:
    """With `searches`, the finished sample is searched for what it lacks."""

    def identify() -> tuple[dict[str, Any], dict[str, Any]]:
        known = None if start is None else "a function"
        if known and not callable(start):
            known = identity.of_arrays(starting.check(target.prior, start, settings.max_components))
        return settings.describe() | {"start": known}, {}

    def plan(signature: Signature) -> Plan:
        size = settings.batch_size(batch_size, signature, execution.mesh)

        def supervise(
            generations: Generations, run: Run, saved: Contents | None
        ) -> tuple[Any, Any]:
            # A run that began without the search ends as it would have.
            if not searches or (saved is not None and SEEDS not in saved.state):
                return generations, run
            seconds = execution.budget.max_seconds
            task = Searching(generations, size, seconds, has_start=start is not None)
            return task, task.begin(run, saved)

        return Plan(
            AAIS,
            settings,
            size,
            first_draws=settings.round_size,
            reporter=AaisReporter,
            identify=identify,
            start=lambda job, state: (
                state if start is None else starting.install(job, state, start)
            ),
            supervise=supervise,
        )

    return launch(key, target, None, plan, execution)
