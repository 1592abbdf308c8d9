"""The way from data as users have them to what samplers compare: arrays of real numbers, no gaps.

Every sampler reads its data here, or for a host simulator in `backends.host.comparison`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jabc._util.errors import JabcError
from jabc.compilation.bundle import traced_fields
from jabc.core import complexes, gaps, omission, sizes, tracing
from jabc.core.gaps import Gaps, PerSet
from jabc.core.model import Problem, whole
from jabc.core.observed import conform, observed_parts
from jabc.core.sizes import Remark
from jabc.core.tracing import Signature


class Reading(NamedTuple):
    """A problem and its observed data, made to fit each other."""

    # Its functions take and give plain arrays. Those of `traced` can also be compiled.
    adapted: Problem
    traced: Problem
    signature: Signature
    # With stand-ins for what is missing.
    data: Any
    gaps: Gaps | None = None
    # Fits any other distance to the adapted summary.
    adapt: Callable[[Any], Any] = whole
    remarks: Sequence[Remark] = ()

    @property
    def data_with_gaps(self) -> Any:
        if self.gaps is None:
            return self.data
        return gaps.select(self.gaps, 0).filled(self.data, np.nan)

    @property
    def completion(self) -> Any:
        """What is done to the simulator's data before the summary sees them: `whole` if nothing."""

        def around(simulator: Any) -> Any:
            if not isinstance(simulator, gaps.Filling | sizes.Trimmed):
                return whole
            return dataclasses.replace(simulator, simulator=around(simulator.simulator))

        return around(self.adapted.simulator)

    def findings(self, data_set: int = 0, draws: Callable[[], Any] = dict) -> dict[str, Any]:
        """What a result must say of its data, as arguments for `wording.annotated`.

        `draws` gives `sizes.NUM_MASKS` draws of the posterior. Only many data sets need them.
        """
        found: dict[str, Any] = {"notes": [], "warnings": []}
        if count := gaps.count_of(self.gaps, data_set):
            total = sum(int(np.prod(shape)) for shape in self.signature.shapes)
            found["num_missing"] = count
            found["notes"].append(
                f"{count:,} of the {total:,} observed values {'are' if count > 1 else 'is'}"
                " missing, and left out of the simulated data too."
            )
        for remark in self.remarks:
            if remark.data_set == data_set:
                text = remark.text(draws()) if callable(remark.text) else remark.text
                found[remark.kind] += [text] if text else []
        return found


def select(problem: Problem, index: Any) -> Problem:
    return Problem(problem.prior, *(gaps.select(function, index) for function in problem[1:]))


def _fitted(given: Reading, stacked: Any, is_many: bool, checks_sizes: bool) -> Reading:
    """`adapted` has the arrays of all the data sets, and the rest is of the first."""
    problem, traced, signature = given[:3]
    data, adapt, remarks = given.data, given.adapt, given.remarks
    if checks_sizes:
        simulator, remarks = sizes.condition(problem, stacked, is_many)
        problem = problem._replace(simulator=simulator)
    found = None
    if gaps.has_any(stacked):
        shapes = tracing.trace_simulator(select(problem, 0)).result
        found, data = gaps.find(stacked, [leaf.dtype for leaf in jax.tree.leaves(shapes)])
        summary, adapt = omission.leave_out(problem.summary, found, data, tracing.compiled)
        simulator = gaps.Filling(problem.simulator, found)
        problem = Problem(problem.prior, simulator, summary, adapt(problem.distance))
    if problem.simulator is not given.adapted.simulator:
        traced, signature = tracing.trace(select(problem, 0))
    split = signature.complex_summaries
    if split:
        summary = complexes.Split(problem.summary, split)
        problem = problem._replace(
            summary=summary, distance=complexes.joining(problem.distance, split)
        )
    return Reading(
        problem,
        traced,
        signature,
        data,
        found,
        lambda distance: complexes.joining(gaps.select(adapt(distance), 0), split),
        remarks,
    )


def read(problem: Problem, observed: Any) -> Reading:
    """For a simulator in JAX."""
    traced, signature = tracing.trace(problem)
    data = conform(observed, signature, allows_gaps=True)
    stacked = jax.tree.map(lambda leaf: leaf[None], data)
    reading = _fitted(Reading(problem, traced, signature, data), stacked, False, True)
    return reading._replace(adapted=select(reading.adapted, 0))


@traced_fields
@dataclass(frozen=True, eq=False)
class _WithCovariates:
    simulator: Callable[..., Any]
    covariates: Any

    def __call__(self, key: Any, params: Any) -> Any:
        return self.simulator(key, params, self.covariates)


def read_many(problem: Problem, observed: Any, covariates: Any) -> Reading:
    """For data sets on a first axis, which `data` keeps. `select` gives each one's own problem."""
    if covariates is not None:
        problem = problem._replace(simulator=_WithCovariates(problem.simulator, PerSet(covariates)))
    traced, signature = tracing.trace(select(problem, 0))
    first = observed_parts(observed, signature.structure, signature.shapes)[0]
    try:
        count = len(first)
    except TypeError:
        count = 0
    if not count:
        raise JabcError(
            "observed must hold one or more data sets, arranged as the simulator's output, with the"
            " data sets on a first axis of each array."
        )
    if lengths := {len(leaf) for leaf in jax.tree.leaves(covariates)} - {count}:
        raise JabcError(
            f"There are {count:,} data sets, but covariates has {lengths.pop():,} rows."
        )
    shapes = tuple((count, *shape) for shape in signature.shapes)
    stacked = conform(observed, signature._replace(shapes=shapes), allows_gaps=True)
    reading = _fitted(Reading(problem, traced, signature, None), stacked, True, covariates is None)
    if reading.gaps is not None:
        filled = Gaps(reading.gaps.missing.arrays, reading.gaps.fill).filled(stacked)
        stacked = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), filled, reading.data)
    return reading._replace(data=stacked)
