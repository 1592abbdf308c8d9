"""`infer`: the rounds of simulation and training, and the result."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.arguments import (
    random_key,
    require_room_for_features,
    standard_promotion,
    whole_number,
)
from jabc._util.errors import JabcError, warn
from jabc.backends import simulations
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.simulations import Tabulator
from jabc.core import tracing
from jabc.core.model import Model, Problem, problem_of
from jabc.learned.adjusting import is_possible
from jabc.neural import checks, estimators, local, particles
from jabc.neural.accuracy import Errors, Statistics
from jabc.neural.estimators import Embedding, NeuralLikelihood, NeuralPosterior
from jabc.neural.particles import Draws, Estimate
from jabc.neural.proposal import Region, Round, TrainingSet, generator
from jabc.neural.refining import refined
from jabc.results import from_prior
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import Caution, annotated, cautions

_MAX_FEATURES, _MAX_DIMENSION = 4096, 64
_FEWEST_TO_TRAIN, _ROWS_PER_PARAMETER = 400, 40
_MAX_TRUNCATIONS, _FEW_PARAMETERS = 6, 5
# A round that narrows the region by less than this is not worth another.
_NARROWING = 1.5
_RECORD_SIZE = 1000


@standard_promotion()
def infer(
    key: Array, model: Model, observed: Any, *, max_simulations: int, progress: bool | None = None
) -> Posterior:
    """Infer a posterior from raw data and a budget, with no summary, distance or tolerance.

    This is sequential neural posterior estimation with truncated proposals, after Deistler,
    Goncalves and Macke (2022). Each round simulates from the prior, truncated to where the last
    estimate q(θ | x) is not negligible. The result is prior × (q / prior)ᵃ × Lᵇ, where L is a
    neural likelihood estimate, and held-out simulations choose a and b.

    Args:
        key: A JAX random key.
        model: Its distance is not used. If it has a summary, the networks learn from that.
        observed: Raw data, shaped as the simulator's output.
        max_simulations: The budget. All of it is spent, and never more.
        progress: Whether to show a progress bar, as for `pmc`.

    Returns:
        A `Posterior`, without an evidence. `diagnostics["learning_error"]` estimates the largest
        error of any mean (in posterior sds) or sd (relative). Its ESS does not measure that.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> posterior = jabc.infer(jax.random.key(0), model, model.observed, max_simulations=2000)
        >>> print(posterior.num_simulations, f"{posterior.std()['mu']:.1f}")
        2000 0.2
    """
    problem, key = problem_of(model, allows_learners=True), random_key(key)
    budget = whole_number("max_simulations", max_simulations, simulations.FEWEST_ROWS)
    tabulator = Tabulator.of(problem, observed)
    if tabulator.arrangement.size > _MAX_FEATURES:
        raise JabcError(
            f"infer learns from at most {_MAX_FEATURES:,} numbers, and these data have"
            f" {tabulator.arrangement.size:,}. Give the model a summary that bins or averages them."
        )
    require_room_for_features(budget, tabulator.arrangement.size)
    with ProgressBar(progress) as bar:
        posterior = _Run(key, problem, tabulator, budget, bar).complete()
    posterior = from_prior.completed(posterior, problem.prior)
    posterior = annotated(posterior, **tabulator.findings())
    for message in cautions(posterior):
        warn(message, Caution)
    return posterior


def _is_deterministic(problem: Problem) -> bool:
    if isinstance(problem.simulator, HostSimulator):
        return problem.simulator.deterministic
    return tracing.trace(problem)[1].deterministic


class _Run:
    """One call of `infer`, with its rounds so far."""

    def __init__(
        self, key: Array, problem: Problem, tabulator: Tabulator, budget: int, bar: ProgressBar
    ) -> None:
        prior, self._is_deterministic = problem.prior, _is_deterministic(problem)
        self._key, self._prior, self._tabulator, self._bar = key, prior, tabulator, bar
        self._observed, self._budget, self._rng = tabulator.observed, budget, generator(key)
        self._embeddings = Embedding.choices(tabulator.arrangement)
        self._fewest = max(_FEWEST_TO_TRAIN, _ROWS_PER_PARAMETER * prior.dimension)
        self._rounds: list[Round] = []
        self._history: list[GenerationRecord] = []
        self._doubts: list[str] = []
        self._notes: list[str] = []
        # The last round's simulations and rough estimate, from which Ctrl-C makes a result.
        self._latest: tuple[TrainingSet, NeuralPosterior] | None = None

    @property
    def _left(self) -> int:
        return self._budget - sum(each.num_simulations for each in self._rounds)

    def complete(self) -> Posterior:
        try:
            table = self._simulate_all()
            if draws := particles.matches(table, self._observed):
                return self._result(draws, "exact_match", {})
            if self._has_no_solution():
                return self._closest()
            return self._learn(table) if self._can_train(table) else self._fall_back(table)
        except KeyboardInterrupt:
            if self._latest is None:
                raise
            self._check_reach(self._latest[0], self._latest[1].embedding)
            draws = particles.adjusted(self._rng, *self._latest, self._observed)
            return self._result(draws, "interrupted", {})

    def _check_reach(self, table: TrainingSet, embedding: Embedding) -> None:
        """Warn if no simulations come near the observed data; note if only the later ones do."""
        observed, latest = self._observed, table.features[-checks.MAX_ROWS :]
        is_outside = self._is_rare
        if len(self._rounds) > 1 and (is_outside or not embedding.has_statistics):
            is_outside = checks.is_outside(latest, observed)
        if is_outside or (
            embedding.has_statistics
            and checks.is_outside(embedding(latest), embedding(observed[None])[0])
        ):
            self._doubts.append(checks.OUTSIDE)
        elif self._is_rare:
            self._notes.append(checks.RARE)

    def _has_no_solution(self) -> bool:
        """Whether a simulator without noise misses the data, where networks would only guess."""
        return self._is_deterministic and self._is_rare

    @functools.cached_property
    def _is_rare(self) -> bool:
        """Whether the observed data lie outside those of the whole prior."""
        first = self._rounds[0]
        return checks.is_outside(first.features[first.is_good], self._observed)

    def _can_train(self, table: TrainingSet) -> bool:
        return len(table.features) >= self._fewest and self._prior.dimension <= _MAX_DIMENSION

    def _simulate_all(self) -> TrainingSet:
        """Simulate tenths of the budget while they narrow the region, and then all the rest."""
        region, size = Region(self._prior), max(self._budget // 10, 2 * self._fewest)
        is_last = self._prior.dimension > _MAX_DIMENSION
        while True:
            keys = jax.random.split(jax.random.fold_in(self._key, len(self._rounds)), 3)
            is_last |= self._left < 2 * size
            table = self._simulate(keys, region, self._left if is_last else size)
            if is_last or not self._left:
                return table
            narrower = region
            if self._has_no_solution():
                is_last = True
                self._record(table.coordinates[:_RECORD_SIZE])
            elif self._can_train(table):
                self._show("aiming")
                choices = self._embeddings if self._latest is None else [self._latest[1].embedding]
                self._latest = table, NeuralPosterior.best_of(self._rng, table, choices)
                posterior = self._latest[1].given(self._observed[None])
                self._record(sample := posterior.sample(self._rng, _RECORD_SIZE)[0])
                if not checks.is_near_resolution(sample):
                    narrower = Region.around(keys[2], self._prior, posterior) or region
                is_last = narrower.mass * _NARROWING > region.mass
            else:
                self._record(table.coordinates[:_RECORD_SIZE])
            is_last |= len(self._rounds) == _MAX_TRUNCATIONS
            region = narrower

    def _simulate(self, keys: Array, region: Region, size: int) -> TrainingSet:
        self._show("simulating")
        coordinates = region.sample(keys[0], size).astype(jnp.result_type(float))
        values = simulations.values_at(self._prior, coordinates)[0]
        features, spent = self._tabulator(keys[1], values, self._left)
        self._rounds.append(Round(region, coordinates[: len(features)], features, spent))
        table = TrainingSet.of(self._rounds)
        if not self._left or not len(table.features):
            simulations.require_rows(len(table.features), self._budget - self._left)
        return table

    def _learn(self, table: TrainingSet) -> Posterior:
        """Train the final estimates, blend them, and draw the particles."""
        self._show("training")
        region, rng, embedding = self._rounds[-1].region, self._rng, self._embeddings[0]
        if len(self._embeddings) > 1:
            embedding = NeuralPosterior.best_of(rng, table, self._embeddings).embedding
        self._check_reach(table, embedding)
        if self._is_deterministic and checks.OUTSIDE in self._doubts:
            return self._closest()
        first, second = rng.spawn(2)
        npe, nle = estimators.side_by_side(
            [
                lambda: NeuralPosterior.of(first, table, embedding, estimators.FINAL_STEPS),
                lambda: NeuralLikelihood.of(second, table, estimators.FINAL_STEPS),
            ]
        )
        estimate = Estimate.blended(rng, region, table, npe, nle)
        draws = estimate.draws(rng, self._observed)
        self._show("checking")
        return self._checked(estimate, draws)

    def _checked(self, estimate: Estimate, draws: Draws) -> Posterior:
        """Measure the learning's error, and mend the result where that is possible."""
        rng, observed = self._rng.spawn(1)[0], self._observed
        if self._is_deterministic and checks.has_collapsed(draws, self._rounds[0].coordinates):
            # Errors in posterior sds mean nothing where the exact posterior has no width.
            self._doubts.append(checks.NO_NOISE)
            return self._result(draws, "max_simulations", _findings(estimate))
        if nearest := local.correction(rng, self._everything(), draws, observed):
            self._notes.append(checks.OVERRULED)
            errors = Statistics(rng, self._prior, nearest).sampling_error
            return self._result(nearest, "max_simulations", _findings(estimate, errors))
        found = refined(rng, estimate, draws, observed)
        self._doubts += checks.doubts(found)
        return self._result(found.draws, "max_simulations", _findings(found.estimate, found.errors))

    def _everything(self) -> TrainingSet:
        """All the simulations, since a truncation may have lost a mode or the best fit."""
        return TrainingSet.of(self._rounds, Region(self._prior))

    def _closest(self) -> Posterior:
        self._doubts = [checks.NO_SOLUTION]
        draws = particles.closest(self._everything(), self._observed)
        return self._result(draws, "max_simulations", {})

    def _fall_back(self, table: TrainingSet) -> Posterior:
        """Use rejection with linear fits, where no network can be trained."""
        cause = (
            f"{self._prior.dimension} free parameters are more than the {_MAX_DIMENSION} that a"
            " density can be learned for"
            if self._prior.dimension > _MAX_DIMENSION
            else f"{len(table.features):,} usable simulations are fewer than the {self._fewest:,}"
            " that training needs"
        )
        cure = (
            "Infer fewer parameters, and draw the others inside the simulator."
            if self._prior.dimension > _MAX_DIMENSION
            else "Raise max_simulations."
        )
        self._doubts.append(
            f"{cause}, so this is rejection with a linear summary and adjustment. It is rough:"
            f" probably too wide, and perhaps displaced. {cure}"
        )
        # Statistics lose the order of the numbers, which matters if each has its own parameter.
        embedding = self._embeddings[0 if self._prior.dimension > _FEW_PARAMETERS else -1]
        self._check_reach(table, embedding)
        draws = particles.rejection(self._key, table, embedding, self._observed)
        return self._result(draws, "max_simulations", {})

    def _show(self, activity: str) -> None:
        number = len(self._rounds) + (activity == "simulating")
        self._bar.show_share(f"round {number}: {activity}", 0.9 * (1 - self._left / self._budget))

    def _particles(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        return self._prior.unflatten(simulations.values_at(self._prior, coordinates)[0])

    def _record(self, coordinates: np.ndarray) -> None:
        latest, size = self._rounds[-1], len(coordinates)
        self._history.append(
            GenerationRecord(
                tolerance=None,
                num_simulations=latest.num_simulations,
                num_failed=int(np.sum(~latest.is_good)),
                acceptance_rate=None,
                ess=float(size),
                quantile=math.nan,
                particles=self._particles(coordinates),
                weights=np.full(size, 1 / size),
            )
        )

    def _result(self, draws: Draws, reason: str, findings: dict[str, Any]) -> Posterior:
        draws = draws._replace(weights=draws.weights * is_possible(self._prior, draws.coordinates))
        if len(self._history) < len(self._rounds):
            shares = draws.weights / draws.weights.sum()
            self._record(self._rng.choice(draws.coordinates, _RECORD_SIZE, p=shares))
        findings |= {"particles": draws.kind, "regions": [r.region.mass for r in self._rounds]}
        posterior = Posterior(
            self._particles(draws.coordinates),
            draws.weights,
            tolerance=0.0 if reason == "exact_match" else None,
            num_simulations=self._budget - self._left,
            num_failed=sum(each.num_failed for each in self._history),
            stop_reason=reason,
            history=tuple(self._history),
            settings={
                "sampler": "infer",
                "max_simulations": self._budget,
                "dtype": jnp.result_type(float).name,
            },
            diagnostics=findings,
        )
        return annotated(posterior, notes=self._notes, warnings=self._doubts)


def _findings(estimate: Estimate, errors: Errors | None = None) -> dict[str, Any]:
    powers, contrasts = estimate.powers, estimate.contrasts
    coverage = 1 - contrasts.miss_rate(powers, checks.LEVEL) if len(contrasts.terms) else None
    found = {
        "learned_from": str(estimate.npe.embedding),
        "powers": {"direct": float(powers[0]), "likelihood": float(powers[1])},
        "coverage_of_90": coverage,
    }
    if errors is not None:
        found |= {"learning_error": errors.of_moments, "mode_share_error": errors.of_shares}
    return found
