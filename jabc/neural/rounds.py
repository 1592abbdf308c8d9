"""`infer`'s rounds, as a task for the driver: simulate, aim at the posterior, simulate there."""

import functools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.backends import simulations
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.tabulating import Tabulator
from jabc.core import tracing
from jabc.core.simulation_table import SimulationTable
from jabc.core.template import Template
from jabc.engine.journal import Entry
from jabc.engine.recording import Recording
from jabc.neural import checks
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import NeuralPosterior
from jabc.neural.proposal import Region, generator
from jabc.neural.training_set import MAX_DIMENSION, Pool, Stored, TrainingSet, fewest_rows
from jabc.numerics import rows
from jabc.numerics.networks.mixtures import Mixtures
from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import Matrix
from jabc.results.progress import ProgressBar

_MAX_TRUNCATIONS = 6
# A round that narrows the region by less than this is not worth another.
_NARROWING = 1.5
RECORD_SIZE = 1000


class Aim(NamedTuple):
    """What was decided before a round.

    Attributes:
        sample: Draws from the posterior so far; from the region, if no network was trained.
        embedding: The name of that network's, if there was one.
        num_simulations: Those that had been spent.
        num_truncations: Since the start, or since a larger budget extended the run.
    """

    region: Region
    sample: np.ndarray
    embedding: str | None
    num_simulations: int
    num_truncations: int

    def as_entry(self) -> Entry:
        region, arrays = self.region, {"sample": self.sample}
        if region.posterior is not None:
            warp, log_shares, means, roots = region.posterior
            arrays |= {
                "warp": np.array(warp),
                "log_shares": log_shares,
                "means": means,
                "roots": roots,
            }
        arrays["region"] = np.array([region.level, region.mass, region.cap, region.kept], float)
        return Entry(dict(zip(self._fields[2:], self[2:], strict=True)), arrays)

    @classmethod
    def of(cls, whole: Region, entry: Entry) -> "Aim":
        header, arrays = entry
        posterior = None
        if "warp" in arrays:
            parts = (arrays[name] for name in ("log_shares", "means", "roots"))
            posterior = Mixtures(Warp(*arrays["warp"]), *parts)
        region = Region(whole.prior, posterior, *arrays["region"].tolist())
        return cls(region, arrays["sample"], **header)


class _Part(NamedTuple):
    """The stored table, or one round's finished rows."""

    coordinates: np.ndarray
    features: Matrix
    is_good: np.ndarray


class Rounds:
    """The task and its run in one. Whatever it decides goes into the recording, to be resumed."""

    num_failed = 0

    def __init__(
        self,
        key: Array,
        tabulator: Tabulator,
        recording: Recording,
        embeddings: list[Embedding],
        limits: tuple[int, float],
    ) -> None:
        """`limits` are the budget and the deadline."""
        self.key, self.tabulator, self.recording = key, tabulator, recording
        self.embeddings, (self.budget, self._deadline) = embeddings, limits
        self.prior, self.whole = tabulator.problem.prior, Region(tabulator.problem.prior)
        self.agree, self.release = recording.agree, recording.release
        self.stop_reason: str | None = None
        self._stored: tuple[SimulationTable, Stored, _Part] | None = None
        self._parts: dict[int, _Part] = {}

    def start_from(self, table: SimulationTable, template: Template) -> None:
        stored = Stored.of(np.random.default_rng(0), self.prior, table)
        self._stored = table, stored, self._part(stored.coordinates, table, template)

    def resume(self) -> None:
        if not self.recording.is_complete:
            start, stop, _, _ = self.recording.rounds[-1]
            key = self._keys(len(self.recording.rounds) - 1)[0]
            self.recording.continue_round(self._draw(key, self.aims[-1].region, stop - start))

    @property
    def aims(self) -> list[Aim]:
        return [Aim.of(self.whole, each.note) for each in self.recording.rounds]

    @property
    def history(self) -> Any:
        """The aims that a network has made, from the last of which Ctrl-C makes a result."""
        return [each for each in self.recording.rounds if each.note.header["embedding"]]

    @property
    def num_simulations(self) -> int:
        return self.recording.num_simulations

    @property
    def is_ready(self) -> bool:
        return self.recording.is_complete

    def simulate(self, run: Any, max_simulations: float, seconds: float) -> "Rounds | None":
        return self if self.recording.advance(max_simulations, seconds) else None

    def contents(self, run: Any) -> Any:
        return self.recording.contents()

    def show(self, run: Any, bar: ProgressBar) -> None:
        activity = "aiming" if self.is_ready else "simulating"
        share = 0.9 * min(self.num_simulations / max(self.budget, 1), 1)
        bar.show_share(f"round {len(self.recording.rounds)}: {activity}", share)

    def update(self, run: Any) -> "Rounds":
        """Plan tenths of the budget while they narrow the region, and then all the rest."""
        if (left := self.budget - self.num_simulations) <= 0:
            self.stop_reason = "max_simulations"
        elif math.isfinite(self._deadline) and self.agree(self._deadline - time.monotonic()) <= 0:
            self.stop_reason = "max_seconds"
        else:
            self.release()
            keys, size = (
                self._keys(len(self.aims)),
                max(self.budget // 10, 2 * fewest_rows(self.prior)),
            )
            aim, is_last = self._aim(keys[2])
            if is_last or left < 2 * size or self.prior.dimension > MAX_DIMENSION:
                aim, size = aim._replace(num_truncations=0), left
            self.recording.add_round(keys[1], self._draw(keys[0], aim.region, size), aim.as_entry())
        return self

    def _keys(self, number: int) -> Array:
        return jax.random.split(jax.random.fold_in(self.key, number), 3)

    def _draw(self, key: Array, region: Region, size: int) -> np.ndarray:
        return region.sample(key, size).astype(jnp.result_type(float))

    def _aim(self, key: Array) -> tuple[Aim, bool]:
        """With whether further aims would be useless."""
        last = Aim(self.whole, np.zeros((0, self.prior.dimension)), None, 0, 0)
        if not (self.aims or self._stored):
            return last, False
        last = [last, *self.aims][-1]._replace(num_simulations=self.num_simulations)
        last = last._replace(num_truncations=last.num_truncations + 1)
        table, is_last = self.pool().within(last.region), last.num_truncations >= _MAX_TRUNCATIONS
        if not len(table.features):
            simulations.require_rows(0, len(self.pool().is_good))
        if self.has_no_solution() or not self.can_train(table):
            aim = last._replace(sample=table.coordinates[:RECORD_SIZE], embedding=None)
            return aim, is_last or self.has_no_solution()
        # Rounds come often, so they do without the embeddings that must be trained.
        choices = [each for each in self.embeddings if str(each) == last.embedding]
        choices = choices or [each for each in self.embeddings if not each.is_trained]
        rng = generator(jax.random.fold_in(key, 0))
        rough = NeuralPosterior.best_of(rng, table, choices or self.embeddings)
        posterior = rough.given(self.tabulator.observed[None])
        sample, region = posterior.sample(rng, RECORD_SIZE)[0], last.region
        if not checks.is_near_resolution(sample):
            region = Region.around(jax.random.fold_in(key, 1), self.prior, posterior) or region
        aim = last._replace(region=region, sample=sample, embedding=str(rough.embedding))
        return aim, is_last or region.mass * _NARROWING > last.region.mass

    def can_train(self, table: TrainingSet) -> bool:
        is_enough = len(table.features) >= fewest_rows(self.prior)
        return is_enough and self.prior.dimension <= MAX_DIMENSION

    @functools.cached_property
    def is_deterministic(self) -> bool:
        problem = self.tabulator.problem
        if isinstance(problem.simulator, HostSimulator):
            return problem.simulator.deterministic
        return tracing.trace(problem)[1].deterministic

    @functools.cached_property
    def is_rare(self) -> bool:
        """Whether the observed data lie outside those of the whole prior."""
        _, features, is_good = self._stored[2] if self._stored else self.parts()[0]
        good = rows.take(features, np.flatnonzero(is_good)[: checks.MAX_ROWS])
        plain = Embedding(self.tabulator.arrangement)
        return checks.is_out_of_reach(plain, good, self.tabulator.observed)

    def has_no_solution(self) -> bool:
        """Whether a simulator without noise misses the data, where networks would only guess."""
        return self.is_deterministic and self.is_rare

    def _part(self, coordinates: np.ndarray, table: SimulationTable, template: Template) -> _Part:
        features = self.tabulator.features_of(table, template)
        return _Part(coordinates, features, rows.applied(lambda x: ~np.isnan(x).any(1), features))

    def parts(self) -> list[_Part]:
        """Of each round."""
        recording = self.recording
        for start, stop, _, _ in recording.rounds:
            done = start + np.flatnonzero(recording.is_done[start:stop])
            if start not in self._parts or len(self._parts[start].is_good) != len(done):
                table = recording.table(done)
                self._parts[start] = self._part(recording.coordinates[done], table, table._template)
        return [self._parts[each.start] for each in recording.rounds]

    def pool(self) -> Pool:
        own = self.parts()
        counts = [(aim.region, len(part.is_good)) for aim, part in zip(self.aims, own, strict=True)]
        coordinates, features, is_good = zip(
            *([self._stored[2]] if self._stored else []), *own, strict=True
        )
        rates = self._stored[1].rates if self._stored else np.zeros(0)
        return Pool(
            np.vstack(coordinates), rows.stacked([*features]), np.hstack(is_good), counts, rates
        )

    def simulations(self) -> SimulationTable:
        """Every row, the stored ones first, with the proposal that they have together."""
        recording = self.recording
        counts = [
            int(recording.is_done[start:stop].sum()) for start, stop, _, _ in recording.rounds
        ]
        stored = self._stored[1] if self._stored else Stored(recording.coordinates[:0], np.zeros(0))
        coordinates = np.vstack([stored.coordinates, recording.coordinates[recording.is_done]])
        # The features have no part in the weights, and their summary may be what has failed.
        regions = [(aim.region, count) for aim, count in zip(self.aims, counts, strict=True)]
        pool = Pool(coordinates, coordinates, np.zeros(0), regions, stored.rates)
        weights, count = len(coordinates) * pool.weights(self.whole)[0], len(stored.rates)
        log_weights = np.round(np.log(np.where(weights > 0, weights, 1)), 12)
        table = recording.table(log_weight=log_weights[count:])
        if self._stored is None:
            return table
        given, _, part = self._stored
        origin = given._columns.origin
        before = np.log(np.where(np.isfinite(stored.rates), stored.total / stored.rates, 1))
        origin = origin._replace(
            log_weight=origin.log_weight + np.round(log_weights[:count] - before, 9)
        )
        values = simulations.values_at(self.prior, stored.coordinates)[0]
        leaves = [part.features[:]] if table._summary else given._columns.leaves
        if not table._summary:
            leaves = table._template.taking(given._template, leaves, "The table's data")
        parameters = self.prior.unflatten(values)
        for site in (site for site in self.prior.sites if site.free):
            parameters[site.name] = given.parameters[site.name].reshape(-1, *site.shape)
        columns = given._columns._replace(parameters=parameters, leaves=leaves, origin=origin)
        given = SimulationTable._of(columns, table._template, table._summary)
        return given.join(table) if len(table) else given
