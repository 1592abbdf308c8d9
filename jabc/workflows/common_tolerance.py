"""The posteriors of unfinished runs at one tolerance, with no more simulations.

The particles of a generation that lie within a lower tolerance are a sample at that one, and their
share of the weight is the share of the evidence that is left.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jabc.core import tolerances
from jabc.core.model import problem_of
from jabc.learned import units
from jabc.results import from_prior
from jabc.results.posterior import Posterior
from jabc.workflows.comparison_file import Level, Step
from jabc.workflows.model_runs import ModelRuns

# A cut keeps at least this share of a generation's particles, and this many.
_LEAST_SHARE, _FEWEST = 0.1, 20
# A model that fell short has only an upper bound. Against the best evidence, a bound below the
# first of these does not matter, and one above the second leaves no verdict.
_HARMLESS, _TOO_LOOSE = math.log(1e-2), math.log(1 / 3)


class _Cut(NamedTuple):
    step: Step
    level: Level
    tolerance: np.ndarray
    # Zero beyond the tolerance.
    weights: np.ndarray
    # How far the tolerance had to lie above the one that was asked for.
    shortfall: float
    log_evidence: float
    error: float

    @classmethod
    def of(cls, step: Step, level: Level, tolerance: np.ndarray) -> "_Cut":
        """At this tolerance, or else at the lowest that leaves enough particles."""
        weights = level.record.weights.astype(float)
        excess = (level.distances - tolerance).reshape(len(weights), -1).max(axis=1)
        alive = np.sort(excess[weights > 0])
        count = min(max(int(_LEAST_SHARE * len(weights)), _FEWEST), len(alive))
        shortfall = max(float(alive[count - 1]), 0)
        kept = weights * (excess <= shortfall)
        log_evidence = level.log_evidence + math.log(kept.sum() / weights.sum())
        variance = np.sum((kept / kept.sum()) ** 2) - 1 / level.num_draws
        reached = np.minimum(tolerance + shortfall, level.record.tolerance)
        return cls(step, level, reached, kept, shortfall, log_evidence, max(variance, 0) ** 0.5)

    def posterior(self, reason: str) -> Posterior:
        history = tuple(each.record for each in self.step.levels[: self.level.number])
        return Posterior(
            self.level.record.particles,
            self.weights,
            tolerance=tolerances.plain(self.tolerance),
            num_simulations=sum(record.num_simulations for record in history),
            num_failed=sum(record.num_failed for record in history),
            log_evidence=self.log_evidence,
            log_evidence_error=float(self.error),
            stop_reason=reason,
            history=history,
            settings={"sampler": "pmc", "num_particles": self.step.request.num_particles},
        )


def _best_cut(steps: Sequence[Step], tolerance: np.ndarray) -> _Cut:
    cuts = [
        _Cut.of(step, level, tolerance)
        for step in steps
        for level in step.levels
        if np.all(level.record.tolerance >= tolerance)
    ]
    return min(cuts, key=lambda cut: (cut.shortfall, cut.error))


def _looseness(cuts: Sequence[_Cut]) -> float:
    """The largest upper bound, against the best of the evidences that are known."""
    best = max((cut.log_evidence for cut in cuts if not cut.shortfall), default=-math.inf)
    return max([_HARMLESS, *(cut.log_evidence - best for cut in cuts if cut.shortfall)])


def _common_cuts(models: Sequence[Sequence[Step]], goal: Any) -> tuple[list[_Cut], Any] | None:
    """At the lowest of the generations' tolerances that serves, but not below the goal."""
    tried = [[level.record.tolerance for step in own for level in step.levels] for own in models]
    if not all(tried):
        return None
    # No generation says anything of the draws beyond its own tolerance.
    ceiling = functools.reduce(np.minimum, [max(own, key=np.sum) for own in tried])
    candidates = [np.minimum(np.maximum(each, goal), ceiling) for own in tried for each in own]
    options = [
        ([_best_cut(own, tolerance) for own in models], tolerance)
        for tolerance in sorted(np.unique(candidates, axis=0), key=np.sum)
    ]
    cuts, tolerance = min(options, key=lambda option: _looseness(option[0]))
    return (cuts, tolerances.plain(tolerance)) if _looseness(cuts) < _TOO_LOOSE else None


def posteriors_so_far(
    runs: ModelRuns, goal: Any, reason: str
) -> tuple[dict[Any, Posterior], Any] | None:
    """By name, and their tolerance. That of a model which is far behind the best may be higher."""
    # Rounded as the generations' tolerances are.
    goal = np.asarray(0 if goal is None else goal, jnp.result_type(float)).astype(float)
    for factors in [None] if runs.factors is None else [runs.factors, None]:
        steps = [s for s in runs.journal.steps if s.request.is_scaled == (factors is not None)]
        models = [[s for s in steps if s.request.model == i] for i in range(len(runs.models))]
        if (found := _common_cuts(models, goal)) is not None:
            posteriors = {}
            for (name, model), cut in zip(runs.models.items(), found[0], strict=True):
                posterior = from_prior.completed(cut.posterior(reason), problem_of(model).prior)
                posteriors[name] = units.noted(posterior, factors)
            return posteriors, found[1]
    return None
