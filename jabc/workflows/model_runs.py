"""The runs of a comparison: on one budget, against one clock, and each made only once."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jabc import schedules, stopping
from jabc._util.arguments import standard_promotion
from jabc.backends.tabulating import Tabulator
from jabc.compilation.bundle import traced_fields
from jabc.core.model import Model, problem_of
from jabc.core.population import Generation
from jabc.core.tracing import Signature
from jabc.engine.driver import Budget
from jabc.engine.generations import Generations, Run
from jabc.engine.launch import Execution, Plan, launch
from jabc.learned import units
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution
from jabc.samplers.pmc.algorithm import latest_particles
from jabc.samplers.pmc.api import planner
from jabc.samplers.sequential.settings import DEFAULT_STOP, stops_of
from jabc.workflows.comparable import naming
from jabc.workflows.comparison_file import Journal, Level, Request, Step, StepCheckpoint

# A model whose evidence is certainly this far below the best need not reach the tolerance.
NEGLIGIBLE = math.log(1e-3)
# For the error of an estimated log evidence.
_MARGIN = 1
# A run is not begun with fewer simulations for each particle.
_LEAST_EFFORT = 6
# A run that is given a tolerance leaves its summaries' scales alone.
_OWN_STOPS = {"stable": DEFAULT_STOP, "stable_unscaled": DEFAULT_STOP | stopping.Tolerance(0.0)}


class Spent(Exception):
    """The budget ended a run."""


class OutOfTime(Exception):
    """The time ended a run."""


class _Recognised(Exception):
    """A saved run has accepted its model, and need not go on."""


@traced_fields
@dataclasses.dataclass(frozen=True)
class _Outmatched(stopping.Stop):
    """The evidence only falls with the tolerance, so there is no need to go on."""

    log_evidence: float
    reason: ClassVar[str] = "outmatched"

    def is_met(self, generation: Generation) -> Array:
        return generation.log_evidence < self.log_evidence


def _strategy(
    request: Request, best: float
) -> tuple[tuple[stopping.Stop, ...], schedules.Schedule | None]:
    if request.aim == "schedule":
        return (), schedules.Fixed(request.tolerance)
    if request.aim in _OWN_STOPS:
        return stops_of(_OWN_STOPS[request.aim], None), None
    target, rate = request.tolerance, request.least_acceptance
    outmatched = _Outmatched(best + NEGLIGIBLE - _MARGIN)
    return (stopping.Tolerance(target), stopping.AcceptanceRate(rate), outmatched), None


class _Recording:
    """A run's task, which keeps its step up to date."""

    def __init__(self, task: Generations, step: Step) -> None:
        self._task, self._step = task, step
        self.num_abandoned = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def contents(self, run: Run) -> Any:
        self._step.num_simulations = run.num_simulations
        return self._task.contents(run)

    def simulate(self, run: Run, max_simulations: float, seconds: float) -> Run | None:
        further = self._task.simulate(run, max_simulations, seconds)
        self._step.num_simulations = (further or run).num_simulations
        return further

    def update(self, run: Run) -> Run:
        run = self._task.update(run)
        state, number = jax.tree.map(np.asarray, run.state), len(run.history)
        scaling = state.report.scaling
        # Once a run scales the summaries for itself, its distances are like no other model's.
        if scaling is None or np.all(scaling.factors == 1):
            figures = state.report.log_evidence, state.archive.num_draws[min(number - 1, 1)]
            distances = np.array(latest_particles(state).scores)
            level = Level(number, run.history[-1], distances, *map(float, figures))
            earlier = [each for each in self._step.levels if each.number < number]
            self._step.levels = (*earlier, level)
        return run

    def release(self) -> int:
        self.num_abandoned = self._task.release()
        return self.num_abandoned

    def conclude(self, run: Run, reason: str) -> Posterior:
        if reason == "interrupted":
            raise KeyboardInterrupt
        if reason == "max_seconds":
            raise OutOfTime
        return self._task.conclude(run, reason)


class ModelRuns:
    """The time only pauses runs. It changes neither which are made, nor their draws."""

    def __init__(
        self,
        key: Array,
        models: Mapping[Any, Model],
        observed: Any,
        num_particles: int,
        execution: Execution,
        journal: Journal,
    ) -> None:
        self.models, self.num_particles, self.journal = models, num_particles, journal
        # By which every model's distance multiplies the summaries, once they need that.
        self.factors: np.ndarray | None = None
        self._key, self._observed, self._execution = key, observed, execution
        self._names, self._budget = list(models), execution.budget.max_simulations
        self._seconds = execution.budget.max_seconds
        # The steps that this call has come to.
        self._visited: list[Step] = []
        self._num_runs = self._num_abandoned = 0

    @property
    def num_simulations(self) -> int:
        return self.journal.num_simulations + self._num_abandoned

    @property
    def has_had_budget(self) -> bool:
        """In this call, or in the one that began the comparison with pilot runs."""
        begun = [step.request.aim for step in self.journal.steps]
        return math.isfinite(self._budget) or any(aim in _OWN_STOPS for aim in begun)

    @property
    def _is_retracing(self) -> bool:
        """Whether an earlier call went on from here. What it skipped or cut short must stay so."""
        made = [step for step in self.journal.steps if step.num_simulations and not step.is_early]
        return any(step not in self._visited for step in made)

    def request(self, name: Any, aim: str) -> Request:
        return Request(self._names.index(name), aim, self.num_particles, self.factors is not None)

    def check_models(self) -> None:
        """Refuse a model that is not the one of the saved runs, as `pmc` would."""
        for index in range(len(self._names)):
            own = [step for step in self.journal.steps if step.request.model == index]
            saved = [step for step in own if step.contents and not step.request.is_scaled]
            if saved:
                step = min(saved, key=lambda each: (each.posterior is None, each.request.number))
                checkpoint = StepCheckpoint(self.journal, step, is_model_checked=False)
                with contextlib.suppress(_Recognised):
                    self._launch(step, math.inf, -math.inf, checkpoint, _stop_when_recognised)

    def run(
        self,
        request: Request,
        share: float = 1,
        best: float = -math.inf,
        unseen: Sequence[Request] = (),
    ) -> Posterior:
        """With a `share` of the budget that is left, and the `best` log evidence to beat.

        `unseen` are the next runs, of models that have had none. They get equal parts of the time.
        """
        step = self._visit(request._replace(number=self._num_runs + 1))
        limit, posterior = self._limit(step, share), step.posterior
        if posterior is not None and posterior.stop_reason == "max_simulations":
            has_more = limit is None or limit > (step.max_simulations or 0)
            posterior = None if has_more and not self._is_retracing else posterior
        if posterior is None:
            if self._is_retracing and request.aim not in _OWN_STOPS and self.journal.file:
                # Only pilots are ever skipped.
                raise self.journal.file.refusal("other steps, as another version of jabc may take")
            if self._is_retracing or not self._affords(limit):
                raise Spent
            step.max_simulations, step.posterior = limit, None
            try:
                posterior = self._advance(step, best, 1 / (1 + len(unseen)))
            except OutOfTime:
                self._begin_early(unseen, step, share, best)
                posterior = self._advance(step, best)
            self._finish(step, posterior)
        self._num_runs += 1
        return units.noted(posterior, self.factors)

    def noise(self, name: Any, pilot: Posterior) -> units.Noise | None:
        """The summaries' noise near a model's posterior, if it is needed and can be afforded."""
        step = self._visit(self.request(name, "noise"))
        if step.num_simulations or self._is_retracing:
            return step.noise
        tabulator = Tabulator.of(problem_of(self.models[name]), self._observed, is_for_numpy=True)
        count, limit = units.num_pairs(self.num_particles), self._limit(step, 1)
        left = math.inf if limit is None else limit
        if tabulator.observed.size == 1 or left < 2 * count:
            return None
        key, size = jax.random.fold_in(self._key, 0), len(pilot.weights)
        values = np.hstack([each.reshape(size, -1) for each in pilot.particles.values()])
        self._require_time()
        with self._clock() as start:
            start()
            found = units.measure_noise(tabulator, key, values, pilot.weights, count, left)
        step.noise, step.num_simulations = found
        self.journal.note_change()
        return step.noise

    def _visit(self, request: Request) -> Step:
        step = self.journal.step(request)
        if step not in self._visited:
            self._visited.append(step)
        return step

    def _limit(self, step: Step, share: float, reserved: int = 0) -> int | None:
        """A share of what the earlier steps have left, of which `reserved` may yet go to them."""
        if math.isinf(self._budget):
            return None
        earlier = sum(each.num_simulations for each in self._visited if each is not step)
        others = self.journal.num_simulations - step.num_simulations
        return int(min(share * (self._budget - earlier - reserved), self._budget - others))

    def _affords(self, limit: int | None) -> bool:
        return limit is None or limit >= _LEAST_EFFORT * self.num_particles

    def _begin_early(
        self, unseen: Sequence[Request], paused: Step, share: float, best: float
    ) -> None:
        """None goes further than it would in its turn, however the runs before it end."""
        reserved = (paused.max_simulations or 0) - paused.num_simulations
        for place, request in enumerate(unseen):
            best = max(best, paused.levels[-1].log_evidence + _MARGIN if paused.levels else 0)
            request = request._replace(number=paused.request.number + 1)
            paused = self.journal.step(request, is_early=True)
            limit = paused.max_simulations = self._limit(paused, share, reserved)
            reserved += limit or 0
            if self._affords(limit):
                # Its result is made again in its turn, from the saved state.
                with contextlib.suppress(OutOfTime):
                    self._advance(paused, best, 1 / (len(unseen) - place))

    def _finish(self, step: Step, posterior: Posterior) -> None:
        own = [each for each in self.journal.steps if each.request.model == step.request.model]
        has_witness = any(each.posterior is not None for each in own)
        step.num_simulations, step.posterior = posterior.num_simulations, posterior
        if has_witness and posterior.stop_reason != "max_simulations":
            step.contents = None
        self.journal.note_change()

    def _require_time(self) -> None:
        mesh = self._execution.mesh
        if mesh is not None and math.isfinite(self._seconds):
            self._seconds = mesh.agree(self._seconds)
        if self._seconds <= 0:
            raise OutOfTime

    @contextlib.contextmanager
    def _clock(self) -> Iterator[Callable[[], None]]:
        """Gives a function that starts it, so that compilation can be left out."""
        starts: list[float] = []
        try:
            yield lambda: starts.append(time.monotonic())
        finally:
            self._seconds -= time.monotonic() - starts[0] if starts else 0

    def _advance(self, step: Step, best: float, share_of_time: float = 1) -> Posterior:
        """Begin a run, or go on with it."""
        self._require_time()
        checkpoint, tasks = None, []
        if self.journal.file is not None or math.isfinite(self._seconds):
            checkpoint = StepCheckpoint(self.journal, step, is_model_checked=True)

        with self._clock() as start:

            def supervise(task: Generations, run: Run, saved: Any) -> tuple[Any, Run]:
                tasks.append(_Recording(task, step))
                start()
                return tasks[0], run

            try:
                return self._launch(
                    step, share_of_time * self._seconds, best, checkpoint, supervise
                )
            except KeyboardInterrupt:
                self._num_abandoned = sum(task.num_abandoned for task in tasks)
                raise

    @standard_promotion()
    def _launch(
        self,
        step: Step,
        seconds: float,
        best: float,
        checkpoint: StepCheckpoint | None,
        supervise: Callable[[Generations, Run, Any], tuple[Any, Any]],
    ) -> Posterior:
        request, name = step.request, self._names[step.request.model]
        model, budget = self.models[name], Budget.of(step.max_simulations, None)
        if request.is_scaled and self.factors is not None:
            model = units.scaled(model, self.factors)
        problem, mesh = problem_of(model), self._execution.mesh
        plan_of = planner(problem, budget, mesh, request.num_particles, *_strategy(request, best))

        def plan(signature: Signature) -> Plan:
            # Only the evidence to beat can change, and the stops keep their memory through that.
            return plan_of(signature)._replace(
                supervise=supervise, reconcile=lambda _, saved: saved.state
            )

        timed = dataclasses.replace(budget, max_seconds=seconds)
        execution = self._execution._replace(budget=timed, checkpoint=checkpoint)
        key = jax.random.fold_in(self._key, request.number)
        with naming(name), warnings.catch_warnings():
            # The table repeats those of the runs that it keeps.
            warnings.simplefilter("ignore", Caution)
            return launch(key, problem, self._observed, plan, execution, keeps_residuals=True)


def _stop_when_recognised(task: Generations, run: Run, saved: Any) -> tuple[Any, Any]:
    raise _Recognised
