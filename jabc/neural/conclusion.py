"""From `infer`'s simulations to its result: the final training, its checks, and the fall-backs."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jabc.backends import simulations
from jabc.core import gaps
from jabc.core.model import whole
from jabc.learned.adjusting import is_possible
from jabc.neural import checks, embeddings, estimators, local, misfit, particles
from jabc.neural.accuracy import Statistics
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import NeuralLikelihood, NeuralPosterior
from jabc.neural.particles import Draws, Estimate
from jabc.neural.proposal import generator
from jabc.neural.refining import refined
from jabc.neural.rounds import RECORD_SIZE, Rounds
from jabc.neural.training_set import MAX_DIMENSION, TrainingSet, fewest_rows
from jabc.numerics import rows
from jabc.numerics.networks import training
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import annotated

_FEW_PARAMETERS = 5
# The NLE is that of the simulations that succeed, and lacks their chance of doing so.
_MAX_FAILED_SHARE = 0.01
_ROWS_FOR_MISFIT = 8000
_CUT_SHORT = (
    "The time ran out, so the networks were trained only briefly, and the posterior may be too"
    " wide. For their full training, give the simulations to infer again: by its checkpoint, or as"
    " simulations=posterior.simulations."
)


class Conclusion:
    """Its random numbers depend only on the key, so a resumed run ends as an unbroken one does."""

    def __init__(self, rounds: Rounds, reason: str, num_simulations: int, bar: ProgressBar) -> None:
        self._rounds, self._reason, self._num_simulations = rounds, reason, num_simulations
        self._prior, self._observed, self._bar = rounds.prior, rounds.tabulator.observed, bar
        self._rng, self._pool = generator(rounds.key), rounds.pool()
        self._region = rounds.aims[-1].region if rounds.aims else rounds.whole
        self._doubts: list[str] = []
        self._notes: list[str] = []

    def posterior(self) -> Posterior:
        if self._reason == "interrupted":
            return self._interrupted()
        try:
            table = self._pool.within(self._region)
            simulations.require_rows(len(table.features), len(self._pool.is_good))
            if draws := particles.matches(table, self._observed):
                self._reason = "exact_match" if self._reason == "max_simulations" else self._reason
                return self._result(draws, {})
            if self._rounds.has_no_solution():
                return self._closest()
            return self._learn(table) if self._rounds.can_train(table) else self._fall_back(table)
        except KeyboardInterrupt:
            if not self._rounds.history:
                raise
            return self._interrupted()

    def _interrupted(self) -> Posterior:
        self._reason, self._doubts, self._notes = "interrupted", [], []
        self._check_reach(self._pool.within(self._region), self._plain_embedding(True))
        sample = [aim.sample for aim in self._rounds.aims if aim.embedding][-1]
        return self._result(Draws(sample, np.ones(len(sample)), "rough"), {})

    def _plain_embedding(self, has_statistics: bool) -> Embedding:
        named = embeddings.by_name(self._rounds.tabulator.arrangement)
        return named["statistics" if has_statistics and "statistics" in named else "numbers"]

    def _check_reach(self, table: TrainingSet, embedding: Embedding) -> None:
        """Warn if no simulations come near the observed data; note if only the later ones do."""
        is_outside, has_statistics = self._rounds.is_rare, "statistics" in embedding.parts
        if self._region.posterior is not None and (is_outside or not has_statistics):
            plain = self._plain_embedding(False)
            is_outside = checks.is_out_of_reach(plain, table.features, self._observed)
        if is_outside or (
            has_statistics and checks.is_out_of_reach(embedding, table.features, self._observed)
        ):
            self._doubts.append(checks.OUTSIDE)
        elif self._rounds.is_rare:
            self._notes.append(checks.RARE)

    def _learn(self, table: TrainingSet) -> Posterior:
        """Train the final estimates, blend them, and draw the particles."""
        self._bar.show_share("training", 0.9)
        rng, choices = self._rng, self._rounds.embeddings
        embedding = (
            NeuralPosterior.best_of(rng, table, choices).embedding if choices[1:] else choices[0]
        )
        self._check_reach(table, embedding)
        if self._rounds.is_deterministic and checks.OUTSIDE in self._doubts:
            return self._closest()
        first, second = rng.spawn(2)
        steps = estimators.ROUGH_STEPS if training.is_overdue() else estimators.FINAL_STEPS
        has_likelihood = table.failed_share <= _MAX_FAILED_SHARE
        npe, nle = estimators.side_by_side(
            [
                lambda: NeuralPosterior.of(first, table, embedding, steps),
                lambda: (
                    NeuralLikelihood.of(second, self._prior, table, steps)
                    if has_likelihood
                    else None
                ),
            ]
        )
        if training.is_overdue():
            self._reason = "max_seconds"
            self._doubts.append(_CUT_SHORT)
        estimate = Estimate.blended(rng, self._region, table, npe, nle)
        draws = estimate.draws(rng, self._observed)
        self._bar.show_share("checking", 0.97)
        return self._checked(estimate, draws)

    def _checked(self, estimate: Estimate, draws: Draws) -> Posterior:
        """Measure the learning's error, and mend the result where that is possible."""
        rng, observed, rounds = self._rng.spawn(1)[0], self._observed, self._rounds
        everything = self._pool.within(rounds.whole)
        if rounds.is_deterministic and checks.has_collapsed(draws, self._prior):
            # Errors in posterior sds mean nothing where the exact posterior has no width.
            self._doubts.append(checks.NO_NOISE)
            return self._result(draws, checks.findings(estimate))
        if nearest := local.correction(rng, everything, draws, observed):
            self._notes.append(checks.OVERRULED)
            draws, errors = nearest, Statistics(rng, self._prior, nearest).sampling_error
        else:
            found = refined(rng, estimate, draws, observed)
            self._doubts += checks.doubts(found)
            estimate, draws, errors = found.estimate, found.draws, found.errors
        fit = self._misfit(estimate)
        posterior = self._result(draws, checks.findings(estimate, errors))
        return annotated(posterior, **fit.findings()) if fit else posterior

    def _misfit(self, estimate: Estimate) -> misfit.Misfit | None:
        tabulator, features = self._rounds.tabulator, estimate.table.features
        reading, is_raw = tabulator.reading, tabulator.problem.summary is whole
        names = misfit.Names.of(
            tabulator.arrangement, self._prior, "observed" if is_raw else "summary"
        )
        template = self._rounds.recording.template
        if is_raw and reading.gaps and template:
            # The missing values have been left out, which moves the later ones forward.
            is_there = ~np.hstack([np.ravel(x) for x in gaps.select(reading.gaps, 0).missing])
            if is_there.sum() == len(names.numbers) and len(is_there) == template.arrangement.size:
                every = np.array(misfit.number_names(template.arrangement, "observed"))
                names = names._replace(numbers=every[is_there].tolist())
        some = rows.take(features, self._rng.permutation(len(features))[:_ROWS_FOR_MISFIT])
        simulated, observed = (
            misfit.Features.of(estimate.npe, x) for x in (some, self._observed[None])
        )
        return misfit.check(simulated, observed, names)

    def _closest(self) -> Posterior:
        """Of all the simulations, since a truncation may have lost the best fit."""
        self._doubts = [checks.NO_SOLUTION]
        table = self._pool.within(self._rounds.whole)
        return self._result(particles.closest(table, self._observed), {})

    def _fall_back(self, table: TrainingSet) -> Posterior:
        """Use rejection with linear fits, where no network can be trained."""
        dimension = self._prior.dimension
        cause = (
            f"{dimension} free parameters are more than the {MAX_DIMENSION} that a density can be"
            " learned for"
        )
        cure = "Infer fewer parameters, and draw the others inside the simulator."
        if dimension <= MAX_DIMENSION:
            cause = (
                f"{len(table.features):,} usable simulations are fewer than the"
                f" {fewest_rows(self._prior):,} that training needs"
            )
            cure = f"Raise {self._reason}."
        self._doubts.append(
            f"{cause}, so this is rejection with a linear summary and adjustment. It is rough:"
            f" probably too wide, and perhaps displaced. {cure}"
        )
        # Statistics lose the order of the numbers, which matters if each has its own parameter.
        embedding = self._plain_embedding(dimension <= _FEW_PARAMETERS)
        self._check_reach(table, embedding)
        return self._result(
            particles.rejection(self._rounds.key, table, embedding, self._observed), {}
        )

    def _particles(self, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        return self._prior.unflatten(simulations.values_at(self._prior, coordinates)[0])

    def _history(self, draws: Draws) -> tuple[GenerationRecord, ...]:
        """For each round, draws from the posterior that it led to."""
        aims, shares = self._rounds.aims, draws.weights / draws.weights.sum()
        samples = [
            *(aim.sample for aim in aims[1:]),
            self._rng.choice(draws.coordinates, RECORD_SIZE, p=shares),
        ]
        costs = np.diff([0, *(aim.num_simulations for aim in aims[1:]), self._num_simulations])
        return tuple(
            GenerationRecord(
                tolerance=None,
                num_simulations=int(cost),
                num_failed=int(np.sum(~part.is_good)),
                acceptance_rate=None,
                ess=float(len(sample)),
                quantile=math.nan,
                particles=self._particles(sample),
                weights=np.full(len(sample), 1 / len(sample)),
            )
            for part, sample, cost in zip(self._rounds.parts(), samples, costs, strict=False)
        )

    def _result(self, draws: Draws, findings: dict[str, Any]) -> Posterior:
        draws = draws._replace(weights=draws.weights * is_possible(self._prior, draws.coordinates))
        rounds, history = self._rounds, self._history(draws)
        findings |= {"particles": draws.kind, "regions": [aim.region.mass for aim in rounds.aims]}
        if count := len(self._pool.stored_rates):
            findings["num_stored"] = count
            self._notes.append(f"The run started from {count:,} stored simulations.")
            self._doubts += checks.stored_failures(int(np.sum(~self._pool.is_good[:count])), count)
        posterior = Posterior(
            self._particles(draws.coordinates),
            draws.weights,
            tolerance=0.0 if draws.kind == "matches" else None,
            num_simulations=self._num_simulations,
            num_failed=sum(each.num_failed for each in history),
            stop_reason=self._reason,
            history=history,
            settings={
                "sampler": "infer",
                "max_simulations": rounds.budget,
                "dtype": jnp.result_type(float).name,
            },
            diagnostics=findings,
            simulations=rounds.simulations(),
        )
        return annotated(posterior, notes=self._notes, warnings=self._doubts)
