"""The annealed sampler as a task that searches its finished sample, and adapts again if need be."""

import dataclasses
import functools
import math
import time
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jabc.compilation.bundle import Bundle
from jabc.compilation.cache import jit, prepare_together
from jabc.core.generation import Particles
from jabc.core.model import Target
from jabc.engine import compiled
from jabc.engine.checkpoint import Contents
from jabc.engine.generations import Generations, Run
from jabc.numerics.mixture import Mixture
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers.aais import algorithm, start, verdict
from jabc.samplers.aais.atlas import Draws
from jabc.samplers.aais.reporter import AaisReporter, disagreement
from jabc.samplers.aais.search import Search, Terrain
from jabc.samplers.aais.settings import Settings

# The names of what a checkpoint holds of the searches.
SEEDS, _REPAIRS = "search.seeds", "search.repairs"
# Calls for a search that finds nothing, as a share of the run's.
_ALLOWANCE = 0.07
_MAX_REPAIRS = 3
# Compiled code takes a block of points, and computes only the chunks of it that are in use.
_BLOCK, _CHUNK, _PROPOSAL_BLOCK = 4096, 64, 512
_LARGEST_SCREEN_UNIT = 8000
# Finding the libraries takes milliseconds.
_thread_pools = functools.cache(ThreadpoolController)


@jit
def _evaluate(target: Bundle[Target], chunks: Array, count: Array, spare: Array) -> Array:
    """Rows of the log-likelihood, the log prior and the values, for the first `count` chunks."""
    opened = target.open()
    prior = opened.prior

    def row(point: Array) -> Array:
        params, log_prior = prior.decode(point, True)
        is_valid = jnp.isfinite(log_prior)
        # The likelihood never sees a value outside the support.
        values = jnp.where(is_valid, prior.flatten(params), spare)
        score = opened.score(jax.random.key(0), prior.unflatten(values), None)
        logs = jnp.stack([score, log_prior])
        return jnp.concatenate([logs, values])

    def fill(index: Array, rows: Array) -> Array:
        return rows.at[index].set(jax.vmap(row)(chunks[index]))

    blank = jnp.zeros((*chunks.shape[:2], 2 + prior.num_values))
    return jax.lax.fori_loop(0, count, fill, blank)


@jit
def _log_ratios(
    settings: Bundle[Settings], mixtures: Mixture, points: Array, priors: Array
) -> Array:
    return algorithm.frozen_log_ratios(settings.open(), mixtures, points, priors)


def _draws(points: Any, values: Any, log_likelihood: Any, log_prior: Any) -> Draws:
    """What is not finite has no density."""
    is_usable = np.isfinite(log_likelihood) & np.isfinite(log_prior)
    return Draws(
        points,
        values,
        np.where(is_usable, log_likelihood, -np.inf).astype(float),
        np.where(is_usable, log_prior, 0).astype(float),
    )


def _first_draws(particles: Particles, size: int) -> Draws:
    some = particles.with_rows(np.asarray(particles.rows)[:size])  # type: ignore[arg-type]
    return _draws(some.coordinates, some.values, some.scores, some.log_prior)


@dataclasses.dataclass(frozen=True)
class SearchedRun:
    run: Run
    # The peaks (n, d) that were put into the mixtures, and in how many repairs.
    seeds: np.ndarray
    num_repairs: int = 0
    # What the search of the present sample found.
    findings: verdict.Findings | None = None

    @property
    def history(self) -> tuple[GenerationRecord, ...]:
        return self.run.history

    @property
    def num_simulations(self) -> int:
        return self.run.num_simulations + (self.findings.num_calls if self.findings else 0)

    @property
    def num_failed(self) -> int:
        return self.run.num_failed

    @property
    def is_ready(self) -> bool:
        return self.run.is_ready

    @property
    def is_search_due(self) -> bool:
        return self.run.stop_reason == "adapted" and self.findings is None

    @property
    def stop_reason(self) -> str | None:
        return None if self.is_search_due else self.run.stop_reason


class _Spent(Exception):
    """The budget ends a search. It is made again, from its start, if the run is resumed."""


class Searching:
    """Runs `generations`, with a search whenever they have made their fresh draws.

    A search depends only on the key and the state, so a checkpoint holds nothing of an unfinished
    one.
    """

    def __init__(
        self, generations: Generations, batch_size: int, max_seconds: float, *, has_start: bool
    ) -> None:
        assert isinstance(generations.reporter, AaisReporter)
        self._generations, self._reporter = generations, generations.reporter
        self._job, self._settings = generations.job, generations.job.settings.open()
        self._has_start, self._chunk = has_start, min(_CHUNK, batch_size)
        self._max_seconds, self._deadline = max_seconds, math.inf
        self._real = np.dtype(jnp.result_type(float))
        # The run before its last update.
        self._filled: SearchedRun | None = None
        # Of the search under way.
        self._search: Search | None = None
        self._num_calls, self._max_calls = 0, math.inf

    def begin(self, run: Run, saved: Contents | None) -> SearchedRun:
        prior = self._job.prior
        points, spare = np.zeros((0, prior.dimension)), np.zeros(prior.num_values)
        prepare_together(
            [
                (_evaluate, self._evaluation(points, spare)),
                (_log_ratios, self._comparison(run, points, np.zeros(0))),
            ]
        )
        if saved is None:
            return SearchedRun(run, points)
        return SearchedRun(run, saved.state[SEEDS], int(saved.state[_REPAIRS]))

    def simulate(
        self, run: SearchedRun, max_simulations: float, seconds: float
    ) -> SearchedRun | None:
        # This clock starts after the driver's, so the driver's time is up whenever this one's is.
        self._deadline = min(self._deadline, time.monotonic() + self._max_seconds)
        if not run.is_search_due:
            further = self._generations.simulate(run.run, max_simulations, seconds)
            return None if further is None else dataclasses.replace(run, run=further)
        self._max_calls = max_simulations
        try:
            return self._searched(run)
        except _Spent as spent:
            # The driver finds for itself that the time is up.
            return run if spent.args == ("seconds",) else None

    def update(self, run: SearchedRun) -> SearchedRun:
        self._filled = run
        return dataclasses.replace(run, run=self._generations.update(run.run))

    def contents(self, run: SearchedRun) -> Contents:
        # A checkpoint needs draws to check a model by, so what followed the last is done again.
        if run.run.stop_reason == "adapted" or not run.run.tally.used:
            run = self._filled or run
        contents = self._generations.contents(run.run)
        own = {SEEDS: run.seeds, _REPAIRS: np.array(run.num_repairs)}
        return contents._replace(state=contents.state | own)

    def conclude(self, run: SearchedRun, reason: str) -> Posterior:
        posterior = self._generations.conclude(run.run, run.run.stop_reason or reason)
        findings = run.findings
        if findings is None and self._search is not None:
            findings = self._findings(self._search, run.seeds, is_complete=False)
        return verdict.judged(posterior, findings, len(run.seeds), self._reporter.cure)

    def show(self, run: SearchedRun, bar: ProgressBar) -> None:
        self._generations.show(run.run, bar)

    def agree(self, value: float) -> float:
        return self._generations.agree(value)

    def release(self) -> int:
        return self._generations.release() + self._num_calls

    def _findings(
        self, search: Search, seeds: np.ndarray, *, is_complete: bool
    ) -> verdict.Findings:
        return verdict.Findings(
            num_calls=self._num_calls,
            elusive_share=search.elusive_share(seeds),
            log_total=float(search.log_total),
            has_climbed=search.has_climbed,
            is_saturated=search.is_saturated,
            is_complete=is_complete,
        )

    def _searched(self, run: SearchedRun) -> SearchedRun:
        state, settings = cast(algorithm.State, run.run.state), self._settings
        estimate = self._reporter.sample(state)[1]
        if not np.isfinite(estimate.log_evidence):
            return dataclasses.replace(run, findings=verdict.Findings())
        sample = _first_draws(state.pending.particles, settings.final_size)
        number = int(state.pending.number)
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(self._job.key)), number])
        spare = sample.values[np.argmax(estimate.weights)]
        prior = self._job.prior
        sizes = [len(site.free) for site in prior.sites]
        terrain = Terrain(
            evaluate=lambda points: self._evaluate(points, spare),
            from_prior=lambda size: self._from_prior(rng, size),
            log_proposals=lambda draws: self._log_proposals(run.run, draws),
            sites=np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]),
            is_integer=np.repeat([site.dtype_kind is int for site in prior.sites], sizes),
            epsilon=float(np.finfo(self._real).eps),
        )
        self._search = search = Search(
            rng,
            terrain,
            sample,
            np.asarray(estimate.weights, float),
            float(estimate.log_evidence),
            _ALLOWANCE * ((number - 1) * settings.round_size + settings.final_size),
            # Repeats that the user started apart are meant to stay independent.
            is_strict=not self._has_start and disagreement(estimate) is not None,
        )
        # Threads only slow down such small matrices.
        with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            search.run(run.seeds)
        gaps, findings = search.weighty_gaps, self._findings(search, run.seeds, is_complete=True)
        searched = dataclasses.replace(run, findings=findings)
        # Modes that outnumber the components would only push each other out.
        has_room = not run.num_repairs or len(gaps) < settings.max_components
        if gaps and has_room and run.num_repairs < _MAX_REPAIRS:
            reopened = start.reopen(settings, state, gaps, estimate, findings.log_total)
            searched = SearchedRun(
                Run(reopened, run.history).charged(findings.num_calls),
                np.concatenate([run.seeds, [gap.point for gap in gaps]]),
                run.num_repairs + 1,
            )
        self._search, self._num_calls = None, 0
        return searched

    def _afford(self, num_calls: int) -> None:
        if self._num_calls + num_calls > self._max_calls:
            raise _Spent("calls")
        left = self._deadline - time.monotonic()
        if math.isfinite(left) and self.agree(left) <= 0:
            raise _Spent("seconds")

    def _padded(self, array: np.ndarray, size: int) -> np.ndarray:
        padded = np.zeros((size, *array.shape[1:]), self._real)
        padded[: len(array)] = array
        # The rest of a chunk is computed too, so it repeats a point that is known to be safe.
        padded[len(array) : len(array) + _CHUNK] = array[:1] if len(array) else 0
        return padded

    def _evaluation(self, points: np.ndarray, spare: np.ndarray) -> tuple[Any, ...]:
        shape = _BLOCK // self._chunk, self._chunk, points.shape[1]
        chunks = self._padded(points, shape[0] * shape[1]).reshape(shape)
        count = np.int32(-(-len(points) // self._chunk))
        return self._job.problem, chunks, count, spare.astype(self._real)

    def _evaluate(self, points: np.ndarray, spare: np.ndarray) -> Draws:
        size, parts = _BLOCK // self._chunk * self._chunk, [np.zeros((0, 2 + len(spare)))]
        for first in range(0, len(points), size):
            block = points[first : first + size]
            num_calls = -(-len(block) // self._chunk) * self._chunk
            self._afford(num_calls)
            self._num_calls += num_calls
            rows = np.asarray(_evaluate(*self._evaluation(block, spare)))
            parts.append(rows.reshape(size, -1)[: len(block)])
        rows = np.concatenate(parts)
        return _draws(points, rows[:, 2:], rows[:, 0], rows[:, 1])

    def _comparison(self, run: Run, points: np.ndarray, log_prior: np.ndarray) -> tuple[Any, ...]:
        padded = (self._padded(each, _PROPOSAL_BLOCK) for each in (points, log_prior))
        return self._job.settings, run.state.repeats.mixture, *padded  # type: ignore[attr-defined]

    def _log_proposals(self, run: Run, draws: Draws) -> np.ndarray:
        parts = []
        for first in range(0, len(draws.points), _PROPOSAL_BLOCK):
            block = draws.take(np.arange(first, min(first + _PROPOSAL_BLOCK, len(draws.points))))
            ratios = _log_ratios(*self._comparison(run, block.points, block.log_prior))
            parts.append(np.asarray(ratios, float)[: len(block.points)] + block.log_prior[:, None])
        return np.concatenate(parts)

    def _from_prior(self, rng: np.random.Generator, wanted: float) -> Draws:
        """A first round with other random numbers, which the back end has code for already."""
        state, settings = compiled.init(self._job), self._settings
        unit = min(settings.round_size, _LARGEST_SCREEN_UNIT)
        size = int(min(max(np.floor(wanted / unit), 1) * unit, len(state.pending.particles.rows)))
        state = state._replace(
            salt=jax.device_put(rng.integers(2**32, dtype=np.uint32)),
            pending=state.pending._replace(needed=jax.device_put(np.int32(size))),
        )
        before = self._num_calls
        while True:
            self._afford(1)
            left = self._max_calls - self._num_calls
            step = self._generations.backend.advance(state, None, left, 0.2)
            if step is None:
                raise _Spent("calls")
            state, self._num_calls = step.state, before + step.tally.simulations
            if step.is_complete:
                return _first_draws(state.pending.particles, size)
