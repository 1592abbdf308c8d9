"""Fitting a model's learned summary and its fitted distance, one stage after another."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.arguments import whole_number
from jabc._util.errors import JabcError
from jabc.backends import simulations
from jabc.backends.tabulating import Tabulator, flat_parameters, good_rows
from jabc.compilation.bundle import Bundle, bundle, current
from jabc.core.learners import FittedDistance, Summary
from jabc.core.measure import Measure, Method, Stages
from jabc.core.model import Model, Problem
from jabc.core.simulation_table import SimulationTable
from jabc.numerics.networks.training import in_batches

# The label of the key that the first fit draws from.
_FIRST_FIT = 0x5EED0
_MAX_NUMBERS_PER_BATCH = 2**20


def text(learner: Any) -> str:
    """Its `repr` without addresses, which differ between processes."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(learner))


def _exercise(method: Method, summary: Any, distance: Any, features: Array) -> Array:
    """All that a run asks of a learned summary and a distance."""
    found = method.summarise(summary, features)
    # Negated, so that the trace shows which argument is which.
    return method.compare(distance, found, -found)


def _summarise(constants: tuple[Bundle[Method], Any], features: Array) -> Array:
    return jax.vmap(constants[0].open().summarise, (None, 0))(constants[1], features)


def _arrays(learner: Any, fitted: Any) -> dict[str, np.ndarray]:
    """What `fit` returned, checked, and in JAX's precision as a checkpoint will give it back."""
    name = f"{type(learner).__name__}.fit"
    if not isinstance(fitted, Mapping) or not all(isinstance(each, str) for each in fitted):
        raise JabcError(f"{name} must return a dict of named arrays, not {fitted!r:.60}.")
    arrays = {}
    for label, value in fitted.items():
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or np.isnan(array).any():
            raise JabcError(f"{name} returned {label!r}, which is not numbers or holds NaN.")
        arrays[label] = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    return arrays


def _stack(first: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), first)


def _put(learner: Any, stack: Any, index: int, new: Any) -> Any:
    def shapes(tree: Any, skip: int) -> Any:
        return jax.tree.map(lambda leaf: leaf.shape[skip:], tree)

    if shapes(stack, 1) != shapes(new, 0):
        raise JabcError(
            f"{type(learner).__name__} gave shapes {shapes(stack, 1)} and then {shapes(new, 0)}."
            " Make them the same at every fit, or set max_fits=1."
        )
    stack = jax.tree.map(np.array, stack)
    for room, leaf in zip(jax.tree.leaves(stack), jax.tree.leaves(new), strict=True):
        room[index] = leaf
    return stack


def log_width(coordinates: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The mean log of the interquartile ranges, which the heavy tails of a prior do not sway."""
    low, high = np.quantile(coordinates, [0.25, 0.75], 0, method="inverted_cdf", weights=weights)
    return float(np.mean(np.log(np.maximum(high - low, 1e-30))))


class Fitter:
    """`refits` is whether the sampler will ask for more than the first stage."""

    def __init__(self, model: Model, problem: Problem, observed: Any, *, refits: bool) -> None:
        self.problem, self.tabulator = problem, Tabulator.of(problem, observed)
        self.summary = model.summary if isinstance(model.summary, Summary) else None
        self.distance = model.distance if isinstance(model.distance, FittedDistance) else None
        is_fitted = self.summary or self.distance
        distance = model.distance if is_fitted else self.tabulator.reading.adapt(model.distance)
        self.method = Method(self.summary, distance, self.tabulator.arrangement)
        self.max_summaries, self.max_distances = (
            whole_number("max_fits", each.max_fits) if each and refits else 1
            for each in (self.summary, self.distance)
        )

    def describe(self) -> dict[str, str]:
        learners = {"summary": self.summary, "distance": self.distance}
        return {role: text(each) for role, each in learners.items() if each}

    def table_size(self, *, with_summary: bool = True) -> int:
        learners = [
            each for each in (self.summary if with_summary else None, self.distance) if each
        ]
        fewest = simulations.FEWEST_ROWS
        sizes = [whole_number("num_simulations", each.num_simulations, fewest) for each in learners]
        return max(sizes, default=0)

    def summarise(self, fitted: Any, features: np.ndarray) -> np.ndarray:
        if self.summary is None:
            return features
        size = int(np.clip(_MAX_NUMBERS_PER_BATCH // features.shape[1], 1, 256))
        method = current(self.method._replace(distance=None), Method.summarise, fitted, features[0])
        return in_batches(_summarise, (method, fitted), features, size)

    def first_stage(
        self, key: Array, distance_shape: tuple[int, ...], max_simulations: float
    ) -> tuple[Stages, int]:
        """Fit on draws from the prior. Also returns how many simulations that took."""
        prior = self.problem.prior
        table_key, fit_key = jax.random.split(streams.derive(key, _FIRST_FIT))
        table = self.tabulator.table(np.zeros((0, prior.num_values)), np.zeros((0, 0)))
        width, spent = 0.0, 0
        if size := self.table_size():
            table, spent = good_rows(
                self.tabulator,
                lambda own, count: simulations.prior_draws(prior, own, count).values,
                table_key,
                size,
                max_simulations,
            )
            simulations.require_rows(len(table), spent)
        if self.max_summaries > 1:
            values = flat_parameters(prior, table)
            width = log_width(simulations.coordinates_of(prior, values, unconstrained=True))
        summary, target = self._fit_summary(fit_key, table)
        room, real = max(self.max_summaries, self.max_distances), jnp.result_type(float)
        stages = Stages(
            summaries=_stack(summary, self.max_summaries),
            targets=_stack(target, self.max_summaries),
            distances=_stack(self._fit_distance(summary, target, table), room),
            summary_index=np.zeros(room, np.int32),
            first_generation=(np.arange(room) == 0).astype(np.int32),
            last_tolerance=np.full((room, *distance_shape), np.inf, real),
            log_width=np.array(width, real),
            table_size=np.array(len(table), np.int32),
        )
        return stages, spent

    def next_stage(
        self,
        key: Array,
        stages: Stages,
        table: SimulationTable,
        generation: int,
        last_tolerance: float,
        new_log_width: float | None,
    ) -> Stages:
        """With a `new_log_width`, the summary is fitted again too."""
        stages, stage = jax.tree.map(np.array, stages), int(stages.count)
        index = stages.summary_index[stage - 1]
        if new_log_width is not None:
            index += 1
            summary, target = self._fit_summary(key, table)
            stages = stages._replace(
                summaries=_put(self.summary, stages.summaries, index, summary),
                targets=_put(self.summary, stages.targets, index, target),
                log_width=np.array(new_log_width, stages.log_width.dtype),
            )
        summary = {name: stack[index] for name, stack in stages.summaries.items()}
        distance = self._fit_distance(summary, stages.targets[index], table)
        stages.summary_index[stage], stages.first_generation[stage] = index, generation
        stages.last_tolerance[stage - 1] = last_tolerance
        return stages._replace(distances=_put(self.distance, stages.distances, stage, distance))

    def measure(self, stages: Stages, distance_shape: tuple[int, ...]) -> Measure:
        """For compiled code. Refuses a distance that it cannot use."""
        summary, distance = jax.tree.map(
            lambda stack: stack[0], (stages.summaries, stages.distances)
        )
        target = stages.targets[0]
        try:
            found = jax.eval_shape(
                lambda method, *each: method.open().compare(*each),
                bundle(self.method),
                distance,
                target,
                target,
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise JabcError(
                "Beside a learned summary or an adjustment, the distance must be written in JAX,"
                f" but it raised {type(error).__name__}. Use jax.numpy in it."
            ) from error
        if found.shape != distance_shape:
            raise JabcError(
                "A fitted distance, or one between learned summaries, must return one number, not"
                f" shape {found.shape}. Sum or average it."
            )
        method = current(self.method, _exercise, summary, distance, self.tabulator.observed)
        numbers = [np.asarray(each, jnp.result_type(each)) for each in method.numbers]
        return jax.device_put(Measure(Bundle(numbers, method.skeleton), stages))

    def _fit_summary(self, key: Array, table: SimulationTable) -> tuple[dict[str, Any], np.ndarray]:
        """The fitted arrays, and the observed data's summary under them."""
        if self.summary is None:
            return {}, self.tabulator.observed
        prior, data = self.problem.prior, self.tabulator.arrangement.unflatten(table.data)
        values = flat_parameters(prior, table)
        parameters = simulations.coordinates_of(prior, values, unconstrained=False)
        fitted = _arrays(self.summary, self.summary.fit(key, parameters, data))
        target = self.summarise(fitted, self.tabulator.observed[None])[0]
        if not (target.size and np.isfinite(target).all()):
            raise JabcError(
                f"The summary that {type(self.summary).__name__} learned is empty, NaN or infinite"
                " at the observed data. Check that the simulator can produce such data."
            )
        return fitted, target

    def _fit_distance(self, summary: Any, target: np.ndarray, table: SimulationTable) -> Any:
        if self.distance is None:
            return {}
        summaries = self.summarise(summary, table.data).astype(float)
        summaries = summaries[np.isfinite(summaries).all(axis=1)]
        return _arrays(self.distance, self.distance.fit(summaries, target.astype(float)))


def stored(stages: Stages, num_generations: int) -> dict[str, np.ndarray]:
    """The stages behind a result, as `Posterior.learned` holds them."""
    stages = jax.tree.map(np.asarray, stages)
    count = np.sum((stages.first_generation > 0) & (stages.first_generation <= num_generations))
    num_summaries = stages.summary_index[count - 1] + 1
    if not (stages.summaries or stages.distances):
        return {}
    return {
        **{f"summary.{name}": each[:num_summaries] for name, each in stages.summaries.items()},
        **{f"distance.{name}": each[:count] for name, each in stages.distances.items()},
        "observed_summary": stages.targets[:num_summaries],
        "summary_index": stages.summary_index[:count],
        "first_generation": stages.first_generation[:count],
    }
