"""The features that are learned from: a model's summaries, flattened, of its observed data and of
simulations, which may be new or stored."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError, warn
from jabc.backends.batching import choose_batch_size
from jabc.backends.host.dispatch import Failures
from jabc.backends.host.draws import Draws
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.mesh import DeviceMesh
from jabc.backends.simulations import comparison_of
from jabc.backends.sources import DeviceSource, HostSource, Piece, Source, row_keys
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import identity, tracing
from jabc.core.measure import Arrangement
from jabc.core.model import Problem, as_features, whole
from jabc.core.observed import check_summary, warn_of_lost_digits
from jabc.core.prior import Prior
from jabc.core.reading import Reading, read
from jabc.core.simulation_table import Columns, Origin, SimulationTable
from jabc.core.template import Template
from jabc.numerics import rows
from jabc.numerics.networks.training import in_batches
from jabc.numerics.rows import Matrix

# So that a simulator that mostly fails cannot run away with the budget.
_MAX_EFFORT = 4
_ROWS_PER_BATCH = 256

# From a key and a number, that many flattened parameters.
Propose = Callable[[Array, int], np.ndarray]


class Tabulator(abc.ABC):
    """`observed` are the observed data's features, flattened as `arrangement` says."""

    def __init__(self, problem: Problem, features: Any, reading: Reading) -> None:
        self.problem, self.reading = problem, reading
        self.arrangement = Arrangement.of(features)
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(features)]
        self.observed = np.concatenate(leaves).astype(jnp.result_type(float))
        self.template = Template.of(self.observed, "The summary")[0]
        self._hides_padding = False

    @staticmethod
    def of(problem: Problem, observed: Any, *, is_for_numpy: bool = False) -> "Tabulator":
        """The problem's summary makes the features; its distance is ignored.

        With `is_for_numpy`, a host simulator's features keep the digits that JAX's floats lack.
        """
        problem = problem._replace(distance=as_features)
        if problem.is_on_host:
            return _OnHost(problem, observed, is_for_numpy)
        return _OnDevice(problem, observed)

    @functools.cached_property
    def summary_digest(self) -> str:
        gaps = self.reading.gaps
        return identity.of_code(self.problem.summary, gaps and gaps.missing.arrays)

    def hide_padding(self) -> None:
        """Make zeros of what a mask hides, in `observed` and in `features_of`.

        Not if the observed values vary there: they are then data, beside flags that are no mask.
        """
        is_hidden = self.arrangement.padding(self.observed)
        self._hides_padding = len(np.unique(self.observed[is_hidden])) <= 1
        self.observed = np.where(is_hidden & self._hides_padding, 0, self.observed)

    def findings(self) -> dict[str, Any]:
        """What the result must say of the data and the simulator, for `wording.annotated`."""
        return self.reading.findings()

    def __call__(
        self, key: Array, values: np.ndarray, max_simulations: float = math.inf
    ) -> tuple[SimulationTable, int]:
        """A table of features at flattened parameters (n, p), and what it cost.

        A failed row is NaN. Only repeats can reach `max_simulations`, and leave out the last rows.
        """
        features, spent = self._simulate(key, values, max_simulations)
        return self.table(values[: len(features)], features), spent

    def table(self, values: np.ndarray, features: np.ndarray) -> SimulationTable:
        parameters, is_failed = self.problem.prior.unflatten(values), np.isnan(features).any(axis=1)
        columns = Columns(parameters, [features], Origin.of(len(values)), is_failed)
        return SimulationTable._of(columns, self.template)

    def features_of(self, table: SimulationTable, template: Template) -> Matrix:
        """Of a table, whose raw data must fit the simulator's `template`. A failed row has NaN."""
        template = self.template if table._summary else template
        if table._summary and self.problem.summary is whole:
            raise JabcError("The table holds a model's summaries, and this model has no summary.")
        if table._summary not in ("", self.summary_digest):
            warn(
                "The table holds summaries, and this model's summary or these data's missing values"
                " seem to be others. If so, the posterior is wrong: simulate anew."
            )
        leaves = template.taking(table._template, table._columns.leaves, "The table's data")
        is_marked = table._columns.is_marked
        is_plain = self.reading.adapted.summary is whole and self.reading.completion is whole

        def features(index: np.ndarray) -> np.ndarray:
            good = index[~is_marked[index]]
            own = [leaf[good] for leaf in leaves]
            found = np.full((len(index), len(self.observed)), np.nan, self.observed.dtype)
            if table._summary or is_plain:
                found[~is_marked[index]] = template.flatten(own)
            elif len(good):
                parameters = {name: each[good] for name, each in table.parameters.items()}
                with np.errstate(over="ignore"):
                    found[~is_marked[index]] = self.summarise(own, parameters)
            if self._hides_padding:
                found[self.arrangement.padding(found)] = 0
            return np.where(np.isinf(found), np.nan, found)

        if is_plain:
            self._watch([leaf[:_ROWS_PER_BATCH][~is_marked[:_ROWS_PER_BATCH]] for leaf in leaves])
        if self.problem.summary is whole:
            return rows.matrix_of(features, len(table))
        step = max(2**22 // template.arrangement.size, 1)
        return np.vstack(
            [features(x) for x in np.split(np.r_[: len(table)], np.r_[step : len(table) : step])]
        )

    def _watch(self, leaves: list[np.ndarray]) -> None:
        """Look at some raw data that need no summary, for `findings`."""
        return

    @abc.abstractmethod
    def source(self, mesh: DeviceMesh | None) -> Source:
        """Of raw data."""

    @abc.abstractmethod
    def summarise(self, leaves: list[np.ndarray], parameters: dict[str, np.ndarray]) -> np.ndarray:
        """The features (n, f) of raw data. The parameters serve to name a failure."""

    @abc.abstractmethod
    def _simulate(self, key: Array, values: np.ndarray, limit: float) -> tuple[np.ndarray, int]: ...


@jit
def _scores(bundled: Bundle[Problem], key: Array, start: int, values: Array) -> Array:
    problem = bundled.open()
    simulate = jax.vmap(problem.score, (0, 0, None))
    return simulate(row_keys(key, start, len(values)), problem.prior.unflatten(values), None)


def _summaries(bundled: Bundle[tuple[Problem, Any]], data: Any) -> Array:
    problem, completion = bundled.open()
    return jax.vmap(lambda each: problem.compare(completion(each), None))(data)


class _OnDevice(Tabulator):
    def __init__(self, problem: Problem, observed: Any) -> None:
        reading = read(problem, observed)
        features = tracing.summarise(reading.traced, reading.data)
        check_summary(features)
        super().__init__(problem, features, reading)

    @functools.cached_property
    def _kinds(self) -> list[np.dtype]:
        return [x.dtype for x in jax.tree.leaves(tracing.trace_simulator(self.problem).result)]

    def source(self, mesh: DeviceMesh | None) -> Source:
        return DeviceSource(self.problem, mesh)

    def summarise(self, leaves: list[np.ndarray], parameters: dict[str, np.ndarray]) -> np.ndarray:
        reading, signature = self.reading, self.reading.signature
        # The summary was written for the simulator's types, which a stored table may have lost.
        kinds = self._kinds
        is_lost = np.zeros(len(leaves[0]), bool)
        for leaf, kind in zip(leaves, kinds, strict=True):
            is_lost |= (kind.kind in "biu") & np.isnan(leaf).reshape(len(leaf), -1).any(axis=1)
        with np.errstate(invalid="ignore"):
            data = signature.structure.unflatten(map(np.ndarray.astype, leaves, kinds))
        functions = bundle((reading.traced._replace(simulator=whole), reading.completion))
        found = in_batches(_summaries, functions, data, _ROWS_PER_BATCH)
        return np.where(is_lost[:, None], np.nan, found)

    def _simulate(self, key: Array, values: np.ndarray, limit: float) -> tuple[np.ndarray, int]:
        """In one program, which never holds all the raw data."""
        total, problem = len(values), bundle(self.reading.traced)
        size = choose_batch_size(None, total, self.reading.signature, exact_total=total)
        parts = [
            np.asarray(_scores(problem, key, start, values[start : start + size]))
            for start in range(0, total, size)
        ]
        return np.concatenate(parts), total


class _OnHost(Tabulator):
    def __init__(self, problem: Problem, observed: Any, is_for_numpy: bool) -> None:
        self._simulator = cast(HostSimulator, problem.simulator)
        self._comparison, self._failures = (
            comparison_of(problem, observed),
            Failures(self._simulator),
        )
        self._real = float if is_for_numpy else jnp.result_type(float)
        for leaf in () if is_for_numpy else jax.tree.leaves(self._comparison.target):
            warn_of_lost_digits("observed", np.asarray(leaf))
        super().__init__(problem, self._comparison.target, self._comparison.reading)

    def findings(self) -> dict[str, Any]:
        return self._comparison.findings()

    def source(self, mesh: DeviceMesh | None) -> Source:
        comparison, prior = self._comparison, self.problem.prior
        return HostSource(self._simulator, prior, mesh, comparison.layout, comparison.noise)

    def _watch(self, leaves: list[np.ndarray]) -> None:
        if len(leaves[0]):
            self._comparison.distances(leaves)

    def summarise(self, leaves: list[np.ndarray], parameters: dict[str, np.ndarray]) -> np.ndarray:
        found, failures = self._comparison.distances(leaves)
        for row, failure in failures.items():
            draws = Draws(0, np.zeros(len(found)), parameters).part(row, row + 1)
            self._failures.settle(draws, failure)
        return found

    def _simulate(self, key: Array, values: np.ndarray, limit: float) -> tuple[np.ndarray, int]:
        features, num_done = np.full((len(values), self.arrangement.size), np.nan, self._real), 0

        def keep(piece: Piece) -> None:
            nonlocal num_done
            start, stop, leaves = piece
            num_done = max(num_done, stop)
            if leaves is not None:
                found = self.summarise(leaves, self.problem.prior.unflatten(values[start:stop]))
                with np.errstate(over="ignore"):
                    features[start:stop] = found

        spent = self.source(None).run(key, values, keep, limit)
        features[~np.isfinite(features).all(axis=1)] = np.nan
        return features[:num_done], spent


def flat_parameters(prior: Prior, table: SimulationTable) -> np.ndarray:
    columns = [table.parameters[site.name].reshape(len(table), -1) for site in prior.sites]
    return np.hstack(columns).astype(jnp.result_type(float))


def good_rows(
    tabulator: Tabulator, propose: Propose, key: Array, size: int, max_simulations: float
) -> tuple[SimulationTable, int]:
    """`size` rows that did not fail, unless the failures are too many, and what they cost."""
    values, features, spent, num_good = [], [], 0, 0
    limit = min(max_simulations, _MAX_EFFORT * size)
    for attempt in range(3):
        missing = size - num_good
        wanted = (
            missing if not attempt else math.ceil((1.1 * missing + 10) * spent / max(num_good, 1))
        )
        if missing <= 0 or spent >= limit:
            break
        keys = jax.random.split(jax.random.fold_in(key, attempt))
        proposed = propose(keys[0], int(min(wanted, limit - spent)))
        table, cost = tabulator(keys[1], proposed, limit - spent)
        values.append(proposed[: len(table)][~table.failed])
        features.append(table.data[~table.failed])
        spent, num_good = spent + cost, num_good + len(values[-1])
    return tabulator.table(np.concatenate(values)[:size], np.concatenate(features)[:size]), spent
