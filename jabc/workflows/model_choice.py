"""ABC model choice: every model's evidence at one tolerance, lowered until the answer settles."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc import stopping
from jabc.core import tolerances
from jabc.core.arguments import random_key, whole_number
from jabc.core.errors import JabcError, JabcWarning
from jabc.core.model import Model
from jabc.results.comparison import Comparison
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution
from jabc.samplers.api import pmc, rejection
from jabc.workflows.comparable import naming, require_comparable

# A model whose evidence is certainly this far below the best need not reach the tolerance.
_NEGLIGIBLE = math.log(1e-3)
_SETTLED, _MAX_HALVINGS = 0.01, 12
# A tolerance that excludes less than this, in log evidence, lies between two distances that occur.
_LEAST_FALL = 0.2


class ModelChoice(Comparison[Any, Posterior]):
    """Each model's posterior, by name, with their `probabilities`. Print it for a verdict.

    Attributes:
        tolerance: The one at which all the evidences are taken.
        num_simulations: Of all the models and all the tolerances that were tried.
        warnings: What the table ends with, besides the posteriors' own.
    """

    def __init__(self, posteriors: Mapping[Any, Posterior], tolerance: Any) -> None:
        super().__init__(posteriors)
        self.tolerance, self.num_simulations = tolerance, 0
        self.warnings = [
            f"{self._name(name)} came no closer than {tolerances.text(self[name].tolerance)}, so"
            " its evidence and its probability are upper bounds."
            for name in self
            if np.any(self[name].tolerance > tolerance * (1 + 1e-6))
        ]

    def _verdict(self) -> list[str]:
        where = f"The tolerance is {tolerances.text(self.tolerance)}"
        return [*super()._verdict(), f"{where}, after {self.num_simulations:,} simulations."]

    def _warnings(self) -> list[str]:
        return [*(f"Warning: {each}" for each in self.warnings), *super()._warnings()]


class _Spent(Exception):
    """The budget ended a run."""


class _Runner:
    def __init__(
        self, key: Array, models: Mapping[Any, Model], observed: Any, budget: Any, **options: Any
    ) -> None:
        self._key, self._models, self._observed, self._options = key, models, observed, options
        self._budget, self.num_simulations, self._num_runs = budget, 0, 0

    def _run(self, name: Any, sampler: Any, share: float = 1, **options: Any) -> Posterior:
        left = self._budget and int(share * (self._budget - self.num_simulations))
        if left is not None and left < 6 * self._options["num_particles"]:
            raise _Spent
        self._num_runs += 1
        key, options = jax.random.fold_in(self._key, self._num_runs), options | self._options
        with naming(name), warnings.catch_warnings():
            # The table repeats those of the runs that it keeps.
            warnings.simplefilter("ignore", Caution)
            posterior = sampler(
                key, self._models[name], self._observed, max_simulations=left, **options
            )
        self.num_simulations += posterior.num_simulations
        return posterior

    def pilots(self) -> dict[Any, Posterior]:
        """Each to its own stop, on a part of the budget."""
        return {name: self._run(name, pmc, 0.3 / len(self._models)) for name in self._models}

    def _reach(self, name: Any, tolerance: Any) -> Posterior:
        stop = stopping.Tolerance(tolerance) | stopping.AcceptanceRate()
        posterior = self._run(name, pmc, stop=stop)
        if np.any(posterior.tolerance < tolerance * (1 - 1e-6)):
            # The first generation stepped past it, so the prior reaches it often enough.
            posterior = self._run(name, rejection, tolerance=tolerance)
        if posterior.stop_reason == "max_simulations":
            raise _Spent
        return posterior

    def at(self, tolerance: Any, before: Mapping[Any, Posterior]) -> tuple[ModelChoice, Any]:
        """Also the tolerance that every model reached, save those too improbable to matter."""
        found: dict[Any, Posterior] = {}
        reached = tolerance
        for name in sorted(self._models, key=lambda each: -_evidence(before.get(each))):
            best = max(map(_evidence, found.values()), default=-math.inf)
            earlier = before.get(name)
            is_bound = earlier is not None and np.all(earlier.tolerance >= tolerance)
            is_out = is_bound and _evidence(earlier) < best + _NEGLIGIBLE
            found[name] = before[name] if is_out else self._reach(name, tolerance)
        level = {
            name: np.all(each.tolerance <= tolerance * (1 + 1e-6)) for name, each in found.items()
        }
        best = max((_evidence(found[name]) for name in found if level[name]), default=-math.inf)
        for name, each in found.items():
            if not level[name] and _evidence(each) >= best + _NEGLIGIBLE:
                reached = tolerances.plain(np.maximum(reached, each.tolerance))
        return ModelChoice({name: found[name] for name in self._models}, tolerance), reached


def _evidence(posterior: Posterior | None) -> float:
    return (
        -math.inf if posterior is None or posterior.log_evidence is None else posterior.log_evidence
    )


def _change(old: ModelChoice, new: ModelChoice) -> float:
    """The largest change of a probability, less what chance explains."""
    errors = old.probability_errors, new.probability_errors
    return max(
        abs(new.probabilities[name] - old.probabilities[name])
        - 1.5 * math.hypot(*(each[name] for each in errors))
        for name in new
    )


def _settle(runner: _Runner, choice: ModelChoice) -> ModelChoice:
    """A posterior can stop changing before the evidences do: a summary that says nothing within
    either model may still tell them apart."""
    is_between = False
    for _ in range(_MAX_HALVINGS):
        if not np.any(choice.tolerance):
            return choice
        tolerance = choice.tolerance * (0.0 if is_between else 0.5)
        try:
            finer, reached = runner.at(tolerance, choice)
        except _Spent:
            break
        if np.any(reached > tolerance):
            if any(each.stop_reason == "tolerance_floor" for each in finer.values()):
                return choice
            break
        is_between = _evidence(choice[finer.best]) - _evidence(finer[finer.best]) < _LEAST_FALL
        choice, change = finer, _change(choice, finer)
        if change < _SETTLED and not is_between:
            return choice
    choice.warnings.append(
        "The tolerance could not be lowered until the probabilities stopped changing, so they may"
        " be nearer each other than the exact ones. Use fewer summaries, or a larger budget."
    )
    return choice


def _choose(runner: _Runner, tolerance: Any) -> ModelChoice:
    if tolerance is not None:
        choice, reached = runner.at(tolerance, {})
        if np.any(reached > tolerance):
            raise JabcError(
                f"Not every model that matters could reach the tolerance {tolerances.text(tolerance)}."
                f" Raise it to {tolerances.text(reached)}, or leave it to jabc."
            )
        return choice
    before: Mapping[Any, Posterior] = runner.pilots()
    tolerance = tolerances.plain(np.min([each.tolerance for each in before.values()], axis=0))
    while True:
        choice, reached = runner.at(tolerance, before)
        if not np.any(reached > tolerance):
            return _settle(runner, choice)
        tolerance, before = reached, choice


def compare(
    key: Array,
    models: Mapping[Any, Model],
    observed: Any,
    *,
    tolerance: float | Sequence[float] | None = None,
    num_particles: int = 2000,
    max_simulations: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> ModelChoice:
    """The probabilities of models with equal prior odds, given the summary that they share.

    That summary must tell the models apart: one that is sufficient within each need not.

    Args:
        models: Two or more, by name, with one summary and one distance.
        tolerance: By default, the smallest at which any model's posterior is stable, halved until
            the probabilities stop changing.
        max_simulations: For all the models together. Never exceeded.

    The other arguments are those of `pmc`.
    """
    require_comparable(models, observed, tolerance is not None)
    if tolerance is not None:
        tolerance = tolerances.plain(tolerances.checked("tolerance", tolerance, ends="[)"))
    budget = None if max_simulations is None else whole_number("max_simulations", max_simulations)
    size = whole_number("num_particles", num_particles)
    options = {"num_particles": size, "devices": devices, "progress": progress}
    runner = _Runner(random_key(key), models, observed, budget, **options)
    try:
        choice = _choose(runner, tolerance)
    except _Spent:
        raise JabcError(
            f"The budget of {budget:,} simulations cannot bring the models to one tolerance. Raise"
            " max_simulations or the tolerance, or lower num_particles."
        ) from None
    choice.num_simulations = runner.num_simulations
    for message in choice._warnings():
        warnings.warn(message.removeprefix("Warning: "), JabcWarning, stacklevel=2)
    return choice
