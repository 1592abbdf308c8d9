"""ABC model choice: every model's evidence at one tolerance, lowered until the answer settles."""

import contextlib
import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jabc import stopping
from jabc._util.arguments import random_key, whole_number
from jabc._util.errors import JabcError, warn
from jabc.backends.mesh import DeviceMesh
from jabc.core import tolerances
from jabc.core.model import Model, euclidean
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution
from jabc.learned import units
from jabc.results.comparison import Comparison
from jabc.results.posterior import Posterior
from jabc.workflows import common_tolerance
from jabc.workflows.comparable import require_comparable
from jabc.workflows.comparison_file import Request, identify, keeping
from jabc.workflows.model_runs import NEGLIGIBLE, ModelRuns, OutOfTime, Spent

# In place of `NEGLIGIBLE`, for a model that cannot afford to go on.
_NEGLIGIBLE_IF_SPENT = math.log(1e-2)
_SETTLED, _MAX_HALVINGS = 0.01, 12
# If halving the tolerance lowers the log evidence by less, it fell between two discrete distances.
_LEAST_FALL = 0.2
# A tenth of `pmc`'s, since models compete most closely where the data lie in all their tails.
_LEAST_ACCEPTANCE = 1e-4
# A model gets fewer particles if p(1 - p) of its probability, and its acceptance, are below these.
_MINOR, _COSTLY = 0.11, 0.01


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


class _Runner:
    """Decides which runs to make, from the results of those before."""

    def __init__(self, runs: ModelRuns) -> None:
        self.runs = runs
        # The last complete comparison, once its tolerance is being halved.
        self.latest: ModelChoice | None = None

    def pilots(self, share: float = 0.3, may_scale: bool = True) -> dict[Any, Posterior]:
        """Run each model to its own stop, on a part of the budget."""
        runs, aim = self.runs, "stable" if may_scale else "stable_unscaled"
        requests = [runs.request(name, aim) for name in runs.models]
        return {
            name: runs.run(requests[i], share / len(requests), unseen=requests[i + 1 :])
            for i, name in enumerate(runs.models)
        }

    def pilots_on_one_scale(self) -> dict[Any, Posterior]:
        """If one summary drowns another, the same factors are fixed in all the models' distances.

        A summary may say nothing within any model, and still tell them apart. So all are scaled.
        """
        if not all(model.distance is euclidean for model in self.runs.models.values()):
            return self.pilots(may_scale=False)
        pilots = self.pilots()
        noises = [noise for name in pilots if (noise := self.runs.noise(name, pilots[name]))]
        own = [
            found for each in pilots.values() if (found := each.diagnostics.get("summary_factors"))
        ]
        factors = units.pooled_factors(noises) if noises else np.array(own[0] if own else [1.0])
        if not (own or units.drowns(factors)):
            return pilots
        self.runs.factors = factors
        # As large a part of the whole budget as the first pilots had.
        return self.pilots(0.3 / 0.7)

    def _num_particles(self, name: Any, before: Mapping[Any, Posterior]) -> int:
        size = self.runs.num_particles
        if not isinstance(before, ModelChoice):
            return size
        chance, rate = before.probabilities[name], before[name].history[-1].acceptance_rate
        is_spared = chance * (1 - chance) < _MINOR and rate < _COSTLY
        return min(size, max(size // 5, 200)) if is_spared else size

    def _reach(
        self, request: Request, tolerance: Any, best: float, unseen: list[Request]
    ) -> Posterior:
        posterior = self.runs.run(request, best=best, unseen=unseen)
        is_past = posterior.tolerance < tolerance * (1 - 1e-6)
        if np.any(is_past) and not _is_above(posterior, tolerance):
            # The first generation stepped past it, in some elements at least.
            steps = [np.maximum(each.tolerance, tolerance).tolist() for each in posterior.history]
            posterior = self.runs.run(request._replace(aim="schedule", tolerance=steps))
        if posterior.stop_reason == "max_simulations" and not _serves(posterior, tolerance, best):
            raise Spent
        return posterior

    def at(
        self, tolerance: Any, before: Mapping[Any, Posterior], least: float = _LEAST_ACCEPTANCE
    ) -> tuple[ModelChoice, Any]:
        """The models at a tolerance, and the one that all but the negligible ones reached."""
        found: dict[Any, Posterior] = {}
        best = -math.inf

        def request(name: Any) -> Request:
            return self.runs.request(name, "tolerance")._replace(
                num_particles=self._num_particles(name, before),
                tolerance=np.asarray(tolerance).tolist(),
                least_acceptance=least,
            )

        # Those that came closest go first, so that the others have a mark to fall short of.
        names = sorted(before, key=lambda each: _size(before[each])) or list(self.runs.models)
        for i, name in enumerate(names):
            each = before.get(name)
            if each is None or not _serves(each, tolerance, best):
                unseen = [request(later) for later in names[i + 1 :] if later not in before]
                each = self._reach(request(name), tolerance, best, unseen)
            found[name] = each
            best = best if _is_above(each, tolerance) else max(best, _evidence(each))
        short = [each for each in found.values() if not _serves(each, tolerance, best)]
        if best == -math.inf:
            short = [min(found.values(), key=_size)]
        reached = functools.reduce(np.maximum, [each.tolerance for each in short], tolerance)
        ordered = {name: found[name] for name in self.runs.models}
        return ModelChoice(ordered, tolerance), tolerances.plain(reached)


def _size(posterior: Posterior) -> float:
    return float(np.prod(np.add(posterior.tolerance, 1e-30, dtype=float)))


def _serves(posterior: Posterior, tolerance: Any, best: float) -> bool:
    """Whether it gives the evidence at this tolerance, or a bound that is good enough."""
    if not _is_above(posterior, tolerance):
        return bool(np.all(posterior.tolerance >= tolerance * (1 - 1e-6)))
    is_spent = posterior.stop_reason in ("max_simulations", "acceptance_rate")
    mark = best + (_NEGLIGIBLE_IF_SPENT if is_spent else NEGLIGIBLE)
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
        runner.latest = choice
        tolerance = choice.tolerance * (0.0 if is_between else 0.5)
        try:
            finer, reached = runner.at(tolerance, choice)
        except Spent:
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
        if runner.runs.has_had_budget:
            # Otherwise a model that is far off could spend it all before the others are seen.
            with contextlib.suppress(Spent):
                before = runner.pilots(may_scale=False)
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


def _so_far(runner: _Runner, tolerance: Any, reason: str) -> ModelChoice | None:
    if runner.latest is not None:
        return runner.latest
    found = common_tolerance.posteriors_so_far(runner.runs, tolerance, reason)
    if found is None:
        return None
    choice = ModelChoice(*found)
    if runner.runs.factors is not None and "summary_factors" not in choice[choice.best].diagnostics:
        choice.warnings.append(
            "One summary drowns the others, and not every model has yet been run with them scaled."
            " So these probabilities say little."
        )
    return choice


def _choose_or_stop(runner: _Runner, tolerance: Any, checkpoint: Any) -> ModelChoice:
    """At Ctrl-C or when the time is up, the best comparison that the runs so far allow."""
    try:
        return _choose(runner, tolerance)
    except (OutOfTime, KeyboardInterrupt) as ending:
        is_late = isinstance(ending, OutOfTime)
        choice = _so_far(runner, tolerance, "max_seconds" if is_late else "interrupted")
        if checkpoint is not None:
            cure = f"Repeat the call to go on from {os.fspath(checkpoint)}."
        else:
            cure = "Raise max_seconds" if is_late else "Let it finish"
            cure += ", or give checkpoint= so that a later call can go on."
        if choice is None:
            if not is_late:
                raise
            raise JabcError(
                f"max_seconds was spent before the models had reached a common tolerance. {cure}"
            ) from None
    goal = "the probabilities had stopped changing"
    if tolerance is not None:
        goal = f"the models' runs to the tolerance {tolerances.text(tolerance)} were finished"
    cause = "max_seconds was spent" if is_late else "it was interrupted"
    choice.warnings.append(
        f"This comparison is partial: {cause} before {goal}. The evidences are those at the"
        f" tolerance {tolerances.text(choice.tolerance)}, and the final probabilities may differ."
        f" {cure}"
    )
    return choice


def compare(
    key: Array,
    models: Mapping[Any, Model],
    observed: Any,
    *,
    tolerance: float | Sequence[float] | None = None,
    num_particles: int = 2000,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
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
        max_seconds: For all the models together, in this call. Not counting compilation.
        checkpoint: A file that keeps the comparison's progress. The same call resumes from it,
            and a call with a larger budget extends it.

    Returns:
        A `ModelChoice`: each model's posterior by name, with their `probabilities`. After
        `max_seconds` or Ctrl-C, it is at a tolerance that the models had reached, with a warning.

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
    budget, size = (
        Budget.of(max_simulations, max_seconds),
        whole_number("num_particles", num_particles),
    )
    key, mesh = random_key(key), DeviceMesh.of(devices)
    with keeping(
        checkpoint, mesh, lambda: identify(key, models, observed, tolerance, size)
    ) as journal:
        execution = Execution(budget, mesh, progress=progress)
        runs = ModelRuns(key, models, observed, size, execution, journal)
        runs.check_models()
        try:
            choice = _choose_or_stop(_Runner(runs), tolerance, checkpoint)
        except Spent:
            raise JabcError(
                f"The budget of {budget.max_simulations:,} simulations cannot bring the models to"
                " one tolerance. Raise max_simulations or the tolerance, or lower num_particles."
            ) from None
    choice.num_simulations = runs.num_simulations
    for message in choice._warnings():
        warn(message.removeprefix("Warning").lstrip(": "))
    return choice
