"""`pmc` on a batch of data sets, each a whole run inside compiled code."""

import collections
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc import kernels, schedules
from jabc._util.arguments import random_key, standard_promotion
from jabc._util.errors import JabcError, warn
from jabc.backends.batching import choose_batch_size
from jabc.backends.device import Layout
from jabc.backends.mesh import DeviceMesh
from jabc.backends.tabulating import Tabulator
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import labels, tolerances, tracing
from jabc.core.algorithm import Job, Sample
from jabc.core.generation import Tally
from jabc.core.layout import is_plain_list
from jabc.core.model import CheckedDistance, Model, Problem, euclidean, problem_of
from jabc.core.observed import as_numbers, canonical, check_summary, warn_of_lost_digits
from jabc.core.reading import Reading, read_many, select
from jabc.core.sizes import NUM_MASKS
from jabc.engine import accuracy, compiled, reporter
from jabc.engine.driver import Budget
from jabc.learned import units
from jabc.results import from_prior
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import annotated, cautions
from jabc.samplers.pmc.algorithm import PMC, State, first_particles
from jabc.samplers.sequential.settings import Settings, StopLike, make_settings, pure_stops

# Data sets for each device in one compiled call. Between calls, the bar moves and Ctrl-C is heard.
_SETS_PER_CALL = 16
# The data sets that decide whether the summaries are scaled.
_NUM_PILOTS = 4
_MAX_BATCHES = 2**30
_UNFINISHED = ("stalled", "acceptance_rate", "max_simulations")


class _Outcome(NamedTuple):
    sample: Sample
    first_values: Array
    tolerance: Array
    num_generations: Array
    stop_code: Array
    # The tallies of all the generations, as floats, since 32 bits are too few for a whole run.
    counts: Array


def _own_problem(problem: Bundle[Problem], numbers: dict[int, Any]) -> Bundle:
    """With one data set's numbers in their places."""
    merged = [numbers.get(place, shared) for place, shared in enumerate(problem.numbers)]
    return Bundle(merged, problem.skeleton)


def _own_numbers(problem: Problem) -> dict[int, Any]:
    """By their places in the problem's bundle, the numbers that differ between the data sets."""
    one, every = (bundle(select(problem, rows)).numbers for rows in (0, slice(None)))
    return {i: every[i] for i in range(len(one)) if np.ndim(every[i]) > np.ndim(one[i])}


def _run(layout: Layout, shared: tuple[Bundle, Bundle, Array], case: Any) -> _Outcome:
    """The budget is in batches. A run that it ends has the stop code zero."""
    problem, settings, budget = shared
    key, (observed, numbers), is_padding = case
    problem = _own_problem(problem, numbers)
    job = Job(PMC, problem, settings, key, tracing.summarise(problem.open(), observed))

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, counts, left = carry
        state, pending = compiled.step(layout, job, state, left)
        return state, counts + pending.counts, left - pending.tally.simulations // layout.batch_size

    blank = jnp.zeros(len(Tally._fields))
    start = compiled.init(job), blank, jnp.where(is_padding, 0, budget).astype(jnp.int32)
    state, counts, _ = jax.lax.while_loop(
        lambda each: (each[0].stop_code == 0) & (each[2] > 0), advance, start
    )
    report, opened = state.report, settings.open()
    sample, first = PMC.finalize(opened, state), first_particles(state).values
    return _Outcome(sample, first, report.tolerance, report.number, state.stop_code, counts)


@functools.partial(jit, static_argnums=(0, 1, 2))
def _run_all(
    layout: Layout, mesh: DeviceMesh | None, is_in_step: bool, shared: Any, cases: Any
) -> _Outcome:
    def run_own(cases: Any, shared: Any) -> _Outcome:
        run = functools.partial(_run, layout, shared)
        # Under `vmap` every run waits for the slowest, which pays only on an accelerator.
        return jax.vmap(run)(cases) if is_in_step else jax.lax.map(run, cases)

    return (run_own if mesh is None else mesh.spread(run_own))(cases, shared)


@jit
def _summarise(problem: Bundle[Problem], data_sets: Any) -> Any:
    def summarise(case: Any) -> Any:
        return jax.tree.map(jnp.asarray, _own_problem(problem, case[1]).open().summary(case[0]))

    return jax.lax.map(summarise, data_sets)


def _check_summaries(reading: Reading, data_sets: Any, count: int) -> None:
    summaries = jax.tree.map(np.asarray, _summarise(bundle(reading.traced), data_sets))
    check_summary(summaries)
    if isinstance(distance := reading.adapted.distance, CheckedDistance):
        for index in range(count):
            distance._check_observed(_row(summaries, index))


def _checked_covariates(covariates: Any, problem: Problem, observed: Any) -> Any:
    """As arrays. A frame becomes a dict of its columns, with its rows in the observed order."""
    # A host simulator is refused when it is traced.
    if covariates is None or problem.is_on_host:
        return None
    try:
        inspect.signature(problem.simulator).bind(None, None, None)
    except ValueError:
        pass
    except TypeError:
        raise JabcError(
            "With covariates, the simulator is called as simulator(key, params, covariates). Give"
            " it that third argument."
        ) from None
    sets = next((each for each in jax.tree.leaves(observed) if labels.kind_of(each)), None)

    def checked(path: Any, leaf: Any) -> np.ndarray:
        name = f"covariates{jax.tree_util.keystr(path)}"
        array = as_numbers(name, leaf)
        if not array.ndim or not len(array):
            raise JabcError(f"{name} must have the data sets on a first axis, but is {leaf!r:.60}.")
        warn_of_lost_digits(name, array)
        return canonical(array)[labels.rows_matching(leaf, sets, name, "observed")]

    def opened(leaf: Any) -> Any:
        return labels.by_name(leaf) if labels.kind_of(leaf) in ("DataFrame", "Dataset") else leaf

    covariates = jax.tree.map(opened, covariates, is_leaf=is_plain_list)
    return jax.tree.map_with_path(checked, covariates, is_leaf=is_plain_list)


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _outcomes(
    key: Array, reading: Reading, settings: Settings, budget: Budget, mesh: DeviceMesh | None
) -> Iterator[_Outcome]:
    """Of the data sets in order, which are run a few at a time."""
    data_sets, signature = (reading.data, _own_numbers(reading.adapted)), reading.signature
    count = len(jax.tree.leaves(data_sets)[0])
    _check_summaries(reading, data_sets, count)
    is_in_step = (mesh.devices[0].platform if mesh else jax.default_backend()) != "cpu"
    if is_in_step:
        signature = signature._replace(largest_bytes=_SETS_PER_CALL * signature.largest_bytes)
    limit = budget.max_simulations
    layout = Layout(choose_batch_size(None, settings.num_particles, signature, None, limit))
    num_batches = np.int32(min(limit / layout.batch_size, _MAX_BATCHES))
    size = _SETS_PER_CALL * (len(mesh.devices) if mesh else 1)
    keys = jax.random.split(key, count)
    shared = bundle(reading.traced), bundle(settings), num_batches
    for start in range(0, count, size):
        # Dealt out in turn, so that a last, short call is shared evenly too.
        order = np.arange(size).reshape(_SETS_PER_CALL, -1).T.ravel()
        rows = np.minimum(start + order, count - 1)
        arguments = shared, (keys[rows], _row(data_sets, rows), start + order >= count)
        arguments = arguments if mesh is None else mesh.replicate(arguments)
        outcomes = jax.tree.map(np.asarray, _run_all(layout, mesh, is_in_step, *arguments))
        yield from (_row(outcomes, place) for place in np.argsort(order)[: count - start])


def _factors(
    key: Array, reading: Reading, settings: Settings, pilots: list[_Outcome]
) -> np.ndarray | None:
    """What the summaries need to share a scale, by the first data sets; None if they share one."""
    if not 1 < settings.summary_size <= settings.columns.num_residuals:
        return None
    noises, is_informative = [], np.zeros(settings.summary_size, bool)
    for index, (values, weights, *_, residuals, _) in enumerate(each.sample for each in pilots):
        if not pilots[index].num_generations:
            continue
        survey = units.Survey.of(
            values[weights > 0], residuals[weights > 0, : settings.summary_size]
        )
        if survey.may_be_drowned:
            tabulator = Tabulator.of(select(reading.adapted, index), _row(reading.data, index))
            count = units.num_pairs(settings.num_particles)
            noise, _ = units.measure_noise(tabulator, key, values, weights, count, 2 * count)
            if noise is not None:
                noises.append(noise)
                is_informative |= survey.is_informative | noise.is_informative
    factors = units.pooled_factors(noises, is_informative) if noises else np.ones(1)
    return factors if units.drowns(factors) else None


def _posterior(
    reading: Reading, index: int, settings: Settings, outcome: _Outcome
) -> Posterior | JabcError:
    problem, signature = reading.traced, reading.signature
    tally, sample = Tally(*map(int, outcome.counts)), outcome.sample
    reason = settings.reasons[outcome.stop_code - 1] if outcome.stop_code else "max_simulations"
    try:
        reporter.check_first_draws(tally, is_over=True)
        if not outcome.num_generations:
            return JabcError(
                f"No population was complete after {tally.simulations:,} simulations. Raise the"
                " first tolerance, or max_simulations."
            )
        posterior = reporter.posterior_of(
            problem.prior, sample, tolerances.plain(outcome.tolerance)
        )
    except JabcError as error:
        return error
    posterior = dataclasses.replace(
        posterior,
        num_simulations=tally.simulations,
        num_failed=tally.failed,
        stop_reason=reason,
        settings=settings.describe() | {"dtype": jnp.result_type(float).name},
    )
    if sample.features is not None:
        call = accuracy.Call(reading.adapted, signature.summary_size)
        posterior = accuracy.assessed(posterior, sample, call)
    posterior = from_prior.completed(posterior, problem.prior)
    doubts = reporter.doubts(posterior, signature, problem.prior.unflatten(outcome.first_values))
    findings = reading.findings(index, lambda: posterior.sample(jax.random.key(0), NUM_MASKS))
    return annotated(annotated(posterior, warnings=doubts), **findings)


def _warn(results: list[Posterior | JabcError]) -> None:
    errors = [each for each in results if isinstance(each, JabcError)]
    if len(errors) == len(results):
        raise errors[0]
    groups = collections.defaultdict(list)
    for index, each in enumerate(results):
        if isinstance(each, JabcError):
            groups[f"have no posterior, but None. The first: {errors[0]}"].append(index)
        elif cautions(each):
            groups["have warnings: print them."].append(index)
        elif each.stop_reason in _UNFINISHED and "tolerance_error" not in each.diagnostics:
            groups[f"ended early ({each.stop_reason}), with an unknown error."].append(index)
    for words, indices in groups.items():
        listed = ", ".join(map(str, indices[:8])) + ", ..." * (len(indices) > 8)
        if isinstance(first := results[indices[0]], Posterior) and cautions(first):
            words += f" The first: {cautions(first)[0]}"
        warn(f"{len(indices):,} of {len(results):,} data sets ({listed}) {words}")


@standard_promotion()
def pmc_many(
    key: Array,
    model: Model,
    observed: Any,
    *,
    covariates: Any = None,
    num_particles: int = 1000,
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | None = None,
    stop: StopLike = None,
    max_simulations: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> list[Posterior | None]:
    """`pmc` on many data sets, each with its own tolerances and its own stop.

    The runs are made inside compiled code, which is several times faster than a loop over `pmc`.

    Args:
        key: A JAX random key.
        model: One with a simulator in JAX, and nothing left to fit.
        observed: As for `pmc`, with the data sets on a first axis of each array. Each may
            have its own missing values, so samples of different sizes can be padded with NaN.
        covariates: What is known of each data set, such as its size, times or errors: an array or a
            pytree, with the data sets on a first axis. The simulator is then called as
            `simulator(key, params, covariates)`, with those of one data set.
        num_particles, schedule, kernel, stop, progress: As for `pmc`.
        max_simulations: For each data set's run. Where the summaries seem to be in different units,
            the simulations that find their scale are made besides.
        devices: Each takes a share of the data sets.

    Returns:
        A list of n posteriors, without histories. The i-th has the draws of `pmc` with
        `jax.random.split(key, n)[i]`, unless that scales its summaries or overrules its stop. It is
        None, with a warning, if no population was complete.

    Example:
        >>> import jax, jabc, numpy as np
        >>> data_sets = np.array([[-1.0] * 25, [2.0] * 25])
        >>> posteriors = jabc.pmc_many(jax.random.key(0), jabc.models.normal_mean(), data_sets)
        >>> [round(float(each.mean()["mu"])) for each in posteriors]
        [-1, 2]
    """
    given, key = problem_of(model), random_key(key)
    covariates = _checked_covariates(covariates, given, observed)
    stops, mesh = pure_stops(stop, schedule), DeviceMesh.of(devices)
    budget, reading = (
        Budget.of(max_simulations, None, stops),
        read_many(given, observed, covariates),
    )
    signature = reading.signature._replace(keeps_residuals=not reading.signature.deterministic)
    choices = num_particles, schedule, kernel, stops
    settings = make_settings(given.prior, signature, *choices, True, budget.is_limited)
    budget.require(max(settings.first_draws, settings.num_particles))
    count, factors = len(jax.tree.leaves(reading.data)[0]), None
    outcomes = _outcomes(key, reading, settings, budget, mesh)
    posteriors: list[Posterior | JabcError] = []
    with ProgressBar(progress) as bar:
        first = list(itertools.islice(outcomes, _NUM_PILOTS))
        if given.distance is euclidean and not settings.has_own_tolerance:
            factors = _factors(key, reading, settings, first)
        if factors is not None:
            reading = read_many(problem_of(units.scaled(model, factors)), observed, covariates)
            first, outcomes = [], _outcomes(key, reading, settings, budget, mesh)
        for outcome in itertools.chain(first, outcomes):
            found = _posterior(reading, len(posteriors), settings, outcome)
            posteriors.append(
                found if isinstance(found, JabcError) else units.noted(found, factors)
            )
            bar.show_share(f"{len(posteriors):,} of {count:,} data sets", len(posteriors) / count)
    _warn(posteriors)
    return [None if isinstance(each, JabcError) else each for each in posteriors]
