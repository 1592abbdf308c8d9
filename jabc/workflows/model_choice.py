"""ABC model choice: every model's evidence at one tolerance, lowered until the answer settles."""

import contextlib
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jabc import schedules, stopping
from jabc._util.arguments import random_key, whole_number
from jabc._util.errors import JabcError, warn
from jabc.backends.tabulating import Tabulator
from jabc.compilation.bundle import traced_fields
from jabc.core import tolerances
from jabc.core.model import Model, euclidean, problem_of
from jabc.core.population import Generation
from jabc.learned import units
from jabc.results.comparison import Comparison
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution
from jabc.samplers.pmc.api import pmc
from jabc.samplers.sequential.settings import DEFAULT_STOP
from jabc.workflows.comparable import naming, require_comparable

# A model whose evidence is certainly this far below the best need not reach the tolerance.
_NEGLIGIBLE, _NEGLIGIBLE_IF_SPENT = math.log(1e-3), math.log(1e-2)
_SETTLED, _MAX_HALVINGS = 0.01, 12
# If halving the tolerance lowers the log evidence by less, it fell between two discrete distances.
_LEAST_FALL = 0.2
# A tenth of `pmc`'s, since models compete most closely where the data lie in all their tails.
_LEAST_ACCEPTANCE = 1e-4
# A model gets fewer particles if p(1 - p) of its probability, and its acceptance, are below these.
_MINOR, _COSTLY = 0.11, 0.01
# A run that is given a tolerance leaves its summaries' scales alone.
_UNSCALED_STOP = DEFAULT_STOP | stopping.Tolerance(0.0)


def _is_above(posterior: Posterior, tolerance: Any) -> bool:
    return bool(np.any(posterior.tolerance > tolerance * (1 + 1e-6)))


def _is_floored(posterior: Posterior) -> bool:
    return posterior.stop_reason == "tolerance_floor"


def _evidence(posterior: Posterior, tolerance: Any = math.inf) -> float:
    """An upper bound, at a tolerance that the posterior did not reach."""
    assert posterior.log_evidence is not None
    if _is_floored(posterior) and _is_above(posterior, tolerance):
        # No particle came closer: the rule of three.
        return posterior.log_evidence + math.log(min(3 / posterior.ess, 1))
    return posterior.log_evidence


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
        advice = " If its data are continuous, round them as the observed ones were."
        self.warnings = [
            f"{self._name(name)} came no closer than {tolerances.text(each.tolerance)}, so its"
            " evidence and its probability are upper bounds."
            + ("" if np.any(tolerance) or _is_floored(each) else advice)
            for name, each in self.items()
            if _is_above(each, tolerance)
        ]

    @property
    def log_evidences(self) -> dict[Any, float]:
        """Natural logs."""
        return {name: _evidence(each, self.tolerance) for name, each in self.items()}

    def _verdict(self) -> list[str]:
        where = f"The tolerance is {tolerances.text(self.tolerance)}"
        lines = [*super()._verdict(), f"{where}, after {self.num_simulations:,} simulations."]
        factors = self[self.best].diagnostics.get("summary_factors")
        return [*lines, f"Note: {units.describe(np.array(factors))}"] if factors else lines

    def _cautions(self, label: Any) -> list[str]:
        return [] if _is_above(self[label], self.tolerance) else super()._cautions(label)

    def _warnings(self) -> list[str]:
        return [*(f"Warning: {each}" for each in self.warnings), *super()._warnings()]


@traced_fields
@dataclass(frozen=True)
class _Outmatched(stopping.Stop):
    """The evidence only falls with the tolerance, so there is no need to go on."""

    log_evidence: float
    reason: ClassVar[str] = "outmatched"

    def is_met(self, generation: Generation) -> Array:
        return generation.log_evidence < self.log_evidence


class _Spent(Exception):
    """The budget ended a run."""


class _Runner:
    def __init__(
        self, key: Array, models: Mapping[Any, Model], observed: Any, budget: Any, **options: Any
    ) -> None:
        self._key, self._models, self._observed, self._options = key, models, observed, options
        self._budget, self.num_simulations, self._num_runs = budget, 0, 0
        self.has_budget = budget is not None
        self._factors: np.ndarray | None = None

    def _run(self, name: Any, share: float = 1, **options: Any) -> Posterior:
        left = self._budget and int(share * (self._budget - self.num_simulations))
        if left is not None and left < 6 * self._options["num_particles"]:
            raise _Spent
        self._num_runs += 1
        key, options = jax.random.fold_in(self._key, self._num_runs), self._options | options
        with naming(name), warnings.catch_warnings():
            # The table repeats those of the runs that it keeps.
            warnings.simplefilter("ignore", Caution)
            posterior = pmc(
                key, self._models[name], self._observed, max_simulations=left, **options
            )
        self.num_simulations += posterior.num_simulations
        if posterior.stop_reason == "interrupted":
            raise KeyboardInterrupt
        return units.noted(posterior, self._factors)

    def pilots(self, share: float = 0.3, **options: Any) -> dict[Any, Posterior]:
        """Run each model to its own stop, on a part of the budget."""
        return {
            name: self._run(name, share / len(self._models), **options) for name in self._models
        }

    def pilots_on_one_scale(self) -> dict[Any, Posterior]:
        """If one summary drowns another, the same factors are fixed in all the models' distances.

        A summary may say nothing within any model, and still tell them apart. So all are scaled.
        """
        if not all(model.distance is euclidean for model in self._models.values()):
            return self.pilots(stop=_UNSCALED_STOP)
        pilots = self.pilots()
        noises = [noise for name in pilots if (noise := self._noise(name, pilots[name]))]
        own = [
            found for each in pilots.values() if (found := each.diagnostics.get("summary_factors"))
        ]
        factors = units.pooled_factors(noises) if noises else np.array(own[0] if own else [1.0])
        if not (own or units.drowns(factors)):
            return pilots
        self._factors = factors
        self._models = {name: units.scaled(each, factors) for name, each in self._models.items()}
        # As large a part of the whole budget as the first pilots had.
        return self.pilots(0.3 / 0.7)

    def _noise(self, name: Any, pilot: Posterior) -> units.Noise | None:
        tabulator = Tabulator.of(problem_of(self._models[name]), self._observed, is_for_numpy=True)
        count = units.num_pairs(self._options["num_particles"])
        left = math.inf if self._budget is None else self._budget - self.num_simulations
        if tabulator.observed.size == 1 or left < 2 * count:
            return None
        key, size = jax.random.fold_in(self._key, 0), len(pilot.weights)
        values = np.hstack([each.reshape(size, -1) for each in pilot.particles.values()])
        noise, spent = units.measure_noise(tabulator, key, values, pilot.weights, count, left)
        self.num_simulations += spent
        return noise

    def _num_particles(self, name: Any, before: Mapping[Any, Posterior]) -> int:
        size: int = self._options["num_particles"]
        if not isinstance(before, ModelChoice):
            return size
        chance, rate = before.probabilities[name], before[name].history[-1].acceptance_rate
        is_spared = chance * (1 - chance) < _MINOR and rate < _COSTLY
        return min(size, max(size // 5, 200)) if is_spared else size

    def _reach(self, name: Any, tolerance: Any, best: float, size: int, least: float) -> Posterior:
        # With a margin for the error of the estimate.
        outmatched = _Outmatched(best + _NEGLIGIBLE - 1)
        stop = stopping.Tolerance(tolerance) | stopping.AcceptanceRate(least) | outmatched
        posterior = self._run(name, stop=stop, num_particles=size)
        is_past = posterior.tolerance < tolerance * (1 - 1e-6)
        if np.any(is_past) and not _is_above(posterior, tolerance):
            # The first generation stepped past it, in some elements at least.
            steps = [np.maximum(each.tolerance, tolerance) for each in posterior.history]
            posterior = self._run(name, schedule=schedules.Fixed(steps), num_particles=size)
        if posterior.stop_reason == "max_simulations" and not _serves(posterior, tolerance, best):
            raise _Spent
        return posterior

    def at(
        self, tolerance: Any, before: Mapping[Any, Posterior], least: float = _LEAST_ACCEPTANCE
    ) -> tuple[ModelChoice, Any]:
        """The models at a tolerance, and the one that all but the negligible ones reached."""
        found: dict[Any, Posterior] = {}
        best = -math.inf
        # Those that came closest go first, so that the others have a mark to fall short of.
        for name in sorted(before, key=lambda each: _size(before[each])) or self._models:
            each = before.get(name)
            if each is None or not _serves(each, tolerance, best):
                each = self._reach(name, tolerance, best, self._num_particles(name, before), least)
            found[name] = each
            best = best if _is_above(each, tolerance) else max(best, _evidence(each))
        short = [each for each in found.values() if not _serves(each, tolerance, best)]
        if best == -math.inf:
            short = [min(found.values(), key=_size)]
        reached = functools.reduce(np.maximum, [each.tolerance for each in short], tolerance)
        ordered = {name: found[name] for name in self._models}
        return ModelChoice(ordered, tolerance), tolerances.plain(reached)


def _size(posterior: Posterior) -> float:
    return float(np.prod(np.add(posterior.tolerance, 1e-30, dtype=float)))


def _serves(posterior: Posterior, tolerance: Any, best: float) -> bool:
    """Whether it gives the evidence at this tolerance, or a bound that is good enough."""
    if not _is_above(posterior, tolerance):
        return bool(np.all(posterior.tolerance >= tolerance * (1 - 1e-6)))
    is_spent = posterior.stop_reason in ("max_simulations", "acceptance_rate")
    mark = best + (_NEGLIGIBLE_IF_SPENT if is_spent else _NEGLIGIBLE)
    return _is_floored(posterior) or _evidence(posterior) < mark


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
        except (_Spent, KeyboardInterrupt):
            break
        if np.any(reached > tolerance):
            if _is_floored(finer[choice.best]) and _is_floored(min(finer.values(), key=_size)):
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
    before: Mapping[Any, Posterior] = {}
    if tolerance is not None:
        if runner.has_budget:
            # Otherwise a model that is far off could spend it all before the others are seen.
            with contextlib.suppress(_Spent):
                before = runner.pilots(stop=_UNSCALED_STOP)
        choice, reached = runner.at(tolerance, before)
        if np.any(reached > tolerance):
            raise JabcError(
                "Not every model that matters could reach the tolerance"
                f" {tolerances.text(tolerance)}. Raise it to {tolerances.text(reached)}, or leave"
                " it to jabc."
            )
        return choice
    before = runner.pilots_on_one_scale()
    tolerance = tolerances.plain(np.min([each.tolerance for each in before.values()], axis=0))
    while True:
        choice, reached = runner.at(tolerance, before, stopping.AcceptanceRate().minimum)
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

    P(m | data) ∝ P(distance ≤ ε | m), with every model at one tolerance ε. The summary must tell
    the models apart: one that is sufficient within each need not.

    Args:
        key: A JAX random key.
        models: Two or more, by name, with one summary and one distance.
        observed: Raw data, shaped as the simulators' output.
        tolerance: By default, the smallest at which any model's posterior is stable, halved until
            the probabilities stop changing. Summaries in different units are then scaled, alike
            for all the models.
        num_particles, devices, progress: As for `pmc`.
        max_simulations: For all the models together. Never exceeded.

    Returns:
        A `ModelChoice`: each model's posterior by name, with their `probabilities`.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> normal = jabc.models.normal_mean()
        >>> def centred_on(mean):
        ...     prior = {"mu": dist.Normal(mean, 1.0)}
        ...     return jabc.Model(prior, normal.simulator, summary=normal.summary)
        >>> models = {"near": centred_on(1.0), "far": centred_on(-1.0)}
        >>> jabc.compare(jax.random.key(0), models, normal.observed, tolerance=0.1).best
        'near'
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
        warn(message.removeprefix("Warning").lstrip(": "))
    return choice
