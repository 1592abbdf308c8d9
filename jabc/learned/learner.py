"""What a run needs of a learned summary, a fitted distance or an adjustment.

In `pmc` and `rejection` the particles keep their features, so that they can be measured again after
a refit, and adjusted at the end. The other samplers run on the model as it was first fitted.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.errors import JabcError
from jabc._util.stored import from_named_arrays
from jabc.backends.setup import Setup
from jabc.backends.tabulating import good_rows
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import identity
from jabc.core.algorithm import Algorithm, Job, Sample, State
from jabc.core.generation import generation_keys
from jabc.core.learners import Adjustment
from jabc.core.measure import Measure, Stages
from jabc.core.model import Model, Problem, as_features, has_learners, problem_of
from jabc.core.tracing import Signature
from jabc.learned import adjusting, fitting
from jabc.learned.fixed import fixed
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.wording import annotated

# The label of the key that a refit draws from.
_REFIT = 0x5EED1
# A summary is fitted again once the population has become half as wide.
_NARROWING = math.log(2)


@dataclasses.dataclass(frozen=True)
class Learner:
    model: Model
    observed: Any
    fitter: fitting.Fitter
    adjustment: Adjustment | None
    keeps_features: bool

    @classmethod
    def of(
        cls,
        model: Model,
        problem: Problem,
        observed: Any,
        adjust: Any = None,
        *,
        keeps_features: bool = False,
        refits: bool = False,
    ) -> "Learner | None":
        """None for a run that has nothing to fit or adjust."""
        if not isinstance(adjust, Adjustment | None):
            raise JabcError(
                f"adjust must be an Adjustment such as jabc.adjustments.Linear(), not {adjust!r}."
            )
        if adjust is None and not has_learners(model):
            return None
        fitter = fitting.Fitter(model, problem, observed, refits=refits)
        return cls(model, observed, fitter, adjust, keeps_features)

    @property
    def first_cost(self) -> int:
        return self.fitter.table_size()

    @property
    def fits(self) -> bool:
        """False if it only adjusts."""
        return has_learners(self.model)

    @property
    def refits(self) -> bool:
        return max(self.fitter.max_summaries, self.fitter.max_distances) > 1

    @property
    def plain_distance(self) -> Any:
        """The model's distance, if it is a function that is applied to kept features."""
        return self.model.distance if self.keeps_features and not self.fitter.distance else None

    def identify(self) -> dict[str, Any]:
        """What a checkpoint must share with the call that resumes it."""
        learners = {"summary": self.fitter.summary, "distance": self.fitter.distance}
        described = {
            role: identity.without_functions(identity.describe(each))
            for role, each in learners.items()
            if each
        }
        return described | {"num_features": self.fitter.tabulator.arrangement.size}

    def saved_stages(self, arrays: Mapping[str, np.ndarray]) -> Stages | None:
        return from_named_arrays(Stages, arrays, "stages") if "stages.targets" in arrays else None

    def fit(self, key: Array, signature: Signature, max_simulations: float) -> tuple[Stages, int]:
        """The first fit, on the prior, and the simulations that it took."""
        shape = signature.distance_shape if self.keeps_features else ()
        return self.fitter.first_stage(key, shape, max_simulations)

    def attach(self, setup: Setup, stages: Stages) -> tuple[Setup, Measure | None]:
        """The problem that the run simulates, and what turns its features into distances."""
        if not self.keeps_features:
            model = fixed(self.model, fitting.stored(stages, 1), self.fitter)
            return Setup.of(problem_of(model), self.observed), None
        signature = setup.signature._replace(
            summary_size=stages.targets.shape[1],
            num_features=self.fitter.tabulator.arrangement.size,
        )
        features = Setup.of(self.fitter.problem._replace(distance=as_features), self.observed)
        measure = self.fitter.measure(stages, signature.distance_shape)
        return features._replace(signature=signature), measure

    def refit(
        self,
        job: Job,
        state: Any,
        measure: Measure,
        history: Sequence[GenerationRecord],
        max_simulations: float,
    ) -> tuple[State, Measure, int]:
        """Between two generations: a new stage if one is due and affordable, and what it cost."""
        fitter, stages = self.fitter, jax.tree.map(np.asarray, measure.stages)
        count, last = int(stages.count), history[-1]
        if count == len(stages.first_generation) or int(state.deferred_code):
            return state, measure, 0
        population = jax.tree.map(np.asarray, state.population)
        width = fitting.log_width(population.coordinates, population.weights)
        has_room = stages.summary_index[count - 1] + 1 < fitter.max_summaries
        is_summary_due = has_room and width < float(stages.log_width) - _NARROWING
        size = int(stages.table_size) if is_summary_due else fitter.table_size(with_summary=False)
        # A fit is worth nothing without the generation after it.
        room = max_simulations - last.num_simulations
        if not (is_summary_due or count < fitter.max_distances) or room < size:
            return state, measure, 0
        fit_key = generation_keys(job.key, state.salt, state.pending.number)[2]
        table_key, own_key = jax.random.split(streams.derive(fit_key, _REFIT))
        propose = functools.partial(_proposed, job, state)
        table, spent = good_rows(fitter.tabulator, propose, table_key, size, room)
        if len(table) == size:
            new_width = width if is_summary_due else None
            stages = fitter.next_stage(
                own_key, stages, table, len(history) + 1, last.tolerance, new_width
            )
            measure = Measure(measure.method, jax.device_put(stages))
            state = _remeasure(job.algorithm, job.settings, state, measure)
        return state, measure, spent

    def conclude(
        self, posterior: Posterior, stages: Stages, num_generations: int, sample: Sample | None
    ) -> tuple[Posterior, Sample | None]:
        """With what was learned, and adjusted if that was asked for; and with its residuals."""
        learned, settings = fitting.stored(stages, num_generations), self.fitter.describe()
        settings |= {"adjust": fitting.text(self.adjustment)} if self.adjustment else {}
        posterior = dataclasses.replace(
            posterior, learned=learned, settings=posterior.settings | settings
        )
        if not self.keeps_features or sample is None:
            return posterior, sample
        index = learned["summary_index"][-1] if learned else 0
        fitted = {name: stack[index] for name, stack in stages.summaries.items()}
        is_kept, target = np.asarray(sample.weights) > 0, np.asarray(stages.targets[index])
        summaries = self.fitter.summarise(fitted, np.asarray(sample.features)[is_kept])
        values, weights = np.asarray(sample.values)[is_kept], posterior.weights
        if self.adjustment is not None:
            prior = self.fitter.problem.prior
            values, weights = adjusting.adjust(
                self.adjustment, prior, values, weights, summaries, target
            )
            posterior = dataclasses.replace(
                posterior, particles=prior.unflatten(values), weights=weights
            )
            posterior = annotated(posterior, warnings=adjusting.doubts(weights))
        distances = np.asarray(sample.distances)[is_kept]
        found = {"values": values, "weights": weights, "features": summaries - target}
        return posterior, sample._replace(**found, distances=distances)


@functools.partial(jit, static_argnums=(0, 1))
def _propose(
    algorithm: Algorithm, size: int, prior: Bundle, settings: Bundle, key: Array, state: State
) -> Array:
    indices = jnp.arange(size, dtype=jnp.int32)
    return algorithm.propose(prior.open(), settings.open(), key[None], state, indices).values


def _proposed(job: Job, state: State, key: Array, size: int) -> np.ndarray:
    padded = 1 << (size - 1).bit_length()
    values = _propose(job.algorithm, padded, bundle(job.prior), job.settings, key, state)
    return np.asarray(values)[:size]


@functools.partial(jit, static_argnums=0)
def _remeasure(algorithm: Algorithm, settings: Bundle, state: State, measure: Measure) -> State:
    assert algorithm.remeasure is not None
    return algorithm.remeasure(settings.open(), state, measure)
