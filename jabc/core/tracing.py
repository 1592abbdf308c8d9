"""Tracing a model at the start of every run: its shapes, its mistakes, and what it now computes.

The functions come back in bundles that compiled code knows by their traced programs. So a setting
that has been edited gives new code, and equal models share theirs.
"""

import collections
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as jax_core
from jax.interpreters import partial_eval

from jabc._util.errors import JabcError
from jabc._util.streams import any_key
from jabc.compilation.bundle import Trace, traced
from jabc.compilation.cache import jit
from jabc.compilation.edits import with_edits
from jabc.core import complexes, tolerances
from jabc.core.model import Problem, Target, as_features, euclidean, whole
from jabc.core.prior import Prior
from jabc.core.residuals import ScaledEuclidean

_HOST_ADVICE = (
    "Write it with jax.numpy, jax.random and jnp.where, or write the simulator as"
    " fn(rng, params) and wrap it in jabc.HostSimulator(fn), which allows any Python code in the"
    " simulator, the summary and the distance."
)
_LIKELIHOOD_ADVICE = (
    "Write it with jax.numpy and jnp.where. For a model that can only be simulated, or only outside"
    " JAX, use jabc.pmc."
)
# The latest programs that came out the same in two traces.
_repeatable: collections.deque[str] = collections.deque(maxlen=256)


class Signature(NamedTuple):
    """`shapes` are those of the simulated data's leaves, in the order of `structure`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    summary_size: int
    deterministic: bool
    # The size of the largest array that one simulation makes.
    largest_bytes: int = 0
    # The positions of the leaves that are floats.
    floats: tuple[int, ...] = ()
    distance_shape: tuple[int, ...] = ()
    # How many features each particle keeps, for a refit or an adjustment.
    num_features: int = 0
    # Whether the others keep their residuals, and whether the run may scale the summaries.
    keeps_residuals: bool = False
    is_scalable: bool = False
    # The positions of the complex leaves: of the data, and of the summary before it is split.
    complexes: tuple[int, ...] = ()
    complex_summaries: tuple[int, ...] = ()


def _advice(role: str) -> str:
    return _LIKELIHOOD_ADVICE if role == "log-likelihood" else _HOST_ADVICE


def _slip(simulator: Callable[..., Any], error: Exception, params: dict[str, Any]) -> str | None:
    """The cure, if the error is one of the usual mistakes in a first simulator."""
    usage = f"It is called as simulator(key, params), with {list(params)}"
    if isinstance(error, KeyError) and error.args and str(error.args[0]) not in params:
        return f"{usage}: the prior has no other parameter."
    if isinstance(error, AttributeError) and error.name in dir(np.random.Generator):
        is_key = isinstance(error.obj, Array) and jnp.issubdtype(
            error.obj.dtype, jax.dtypes.prng_key
        )
        if is_key:
            return "It takes JAX's key for a NumPy generator: wrap it in jabc.HostSimulator."
    try:
        signature = inspect.signature(simulator)
        names = list(signature.bind(None, None).arguments)
    except TypeError:
        return f"{usage}: give it those two arguments."
    except ValueError:
        return None
    if re.search("key|rng|seed", names[-1]) and not re.search("key|rng|seed", names[0]):
        return f"{usage}: its arguments are swapped."
    if names[-1] in params:
        return f"{usage}: read each parameter from the dict."
    return None


def _call(role: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Turns what goes wrong in a user's function into an error that names the cause."""
    try:
        result = function(*arguments)
        if role == "log-likelihood":
            return _one_real_number(result)
        if not jax.tree.leaves(result):
            raise JabcError(f"The {role} returned {result!r}; it must return an array.")
        return jax.tree.map(jnp.asarray, result)
    except (JabcError, Warning):
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JabcError(
            f"JAX cannot compile the {role} ({type(error).__name__}): it calls NumPy or SciPy, or"
            f" it branches in Python on a value, or a shape depends on one. {_advice(role)}"
        ) from error
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        if role == "simulator" and (slip := _slip(function, error, arguments[1])):
            raise JabcError(f"The simulator raised {cause}. {slip}") from error
        usage = ""
        if role == "simulator":
            usage = f" It is called as simulator(key, params), with {list(arguments[1])}."
        elif role == "log-likelihood":
            usage = f" It is called with one draw, a dict of {list(arguments[0])}."
        raise JabcError(f"The {role} raised {cause}.{usage} {_advice(role)}") from error


def _one_real_number(result: Any) -> Array:
    try:
        value = jnp.asarray(result)
    except (TypeError, ValueError):
        raise JabcError(
            f"The log-likelihood must return one real number, not a {type(result).__name__}."
        ) from None
    if value.size != 1:
        raise JabcError(
            f"The log-likelihood must return one real number, a scalar, but returned shape"
            f" {value.shape}. Sum it over the data."
        )
    if value.dtype.kind in "bc":
        raise JabcError(f"The log-likelihood must return one real number, not a {value.dtype}.")
    return value


def _trace(role: str, function: Callable[..., Any], *arguments: Any) -> Trace:
    def once() -> Trace:
        return traced(function, functools.partial(_call, role), *arguments)

    trace = once()
    if (edited := with_edits(function, [*_jaxprs(trace.jaxpr.jaxpr)][1:])) is not function:
        function = edited
        trace = once()
    if trace.program.text not in _repeatable:
        if once().program.text != trace.program.text:
            raise JabcError(
                f"The {role} draws random numbers outside JAX, or changes between calls; compiled,"
                f" it would repeat one draw for ever. {_advice(role)}"
            )
        _repeatable.append(trace.program.text)
    return trace


def _jaxprs(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax_core.jaxprs_in_params(equation.params):
            yield from _jaxprs(inner)


def largest_bytes(*traces: Trace) -> int:
    equations = [
        each for trace in traces for inner in _jaxprs(trace.jaxpr.jaxpr) for each in inner.eqns
    ]
    results = [out.aval for each in equations for out in each.outvars]
    return max((a.size * a.dtype.itemsize for a in results if hasattr(a, "dtype")), default=0)


def calls_python(trace: Trace) -> bool:
    return any("callback" in name for name in trace.program.operations)


def dependence(simulator: Trace, leaf: int | None = None) -> tuple[bool, bool]:
    """Whether its result, or one leaf of it, may depend on the key, and on the parameters."""
    if calls_python(simulator):
        return True, True
    jaxpr = simulator.jaxpr.jaxpr
    _, is_used = partial_eval.dce_jaxpr(
        jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]),
        [leaf in (None, index) for index in range(len(jaxpr.outvars))],
    )
    uses_key, *uses_params = is_used[len(jaxpr.constvars) + len(simulator.bundle.numbers) :]
    return uses_key, any(uses_params)


def _any_params(prior: Prior) -> dict[str, jax.ShapeDtypeStruct]:
    return {
        site.name: jax.ShapeDtypeStruct(site.shape, jnp.result_type(site.dtype_kind))
        for site in prior.sites
    }


def _distance_shape(distance: Any) -> tuple[int, ...]:
    if isinstance(distance, list | tuple) and all(getattr(d, "ndim", 1) == 0 for d in distance):
        distance = jax.eval_shape(jnp.asarray, distance)
    if not hasattr(distance, "shape") or complexes.positions(distance):
        raise JabcError(
            "The distance must return one real number, or a vector of them, but returned"
            f" {jax.tree.map(lambda leaf: f'{leaf.dtype}{list(leaf.shape)}', distance)}."
        )
    return tolerances.distance_shape(distance.shape)


def trace_comparison(problem: Problem, data: Any) -> tuple[Problem, Signature]:
    """Trace the summary and the distance, on data like these. jabc's own need no tracing."""
    traces, summary = [], data
    shape: tuple[int, ...] = ()
    if problem.summary is not whole:
        traces.append(_trace("summary", problem.summary, data))
        summary = traces[-1].result
    if split := complexes.positions(summary):
        problem = problem._replace(distance=complexes.joining(problem.distance, split))
        traces = [_trace("summary", complexes.Split(problem.summary, split), data)]
    if traces:
        problem, summary = problem._replace(summary=traces[-1].bundle), traces[-1].result
    is_plain = problem.distance is euclidean or problem.distance is as_features
    if not (is_plain or isinstance(problem.distance, ScaledEuclidean)):
        traces.append(_trace("distance", problem.distance, summary, summary))
        problem, shape = (
            problem._replace(distance=traces[-1].bundle),
            _distance_shape(traces[-1].result),
        )
    leaves, structure = jax.tree.flatten(data)
    return problem, Signature(
        structure,
        shapes=tuple(leaf.shape for leaf in leaves),
        summary_size=sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(summary)),
        deterministic=False,
        largest_bytes=largest_bytes(*traces),
        floats=tuple(
            i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)
        ),
        distance_shape=shape,
        complexes=complexes.positions(data),
        complex_summaries=split,
    )


def trace(problem: Problem) -> tuple[Problem, Signature]:
    """The problem as compiled code may receive it, and its shapes. Nothing is compiled."""
    if problem.is_on_host:
        raise JabcError(
            "This needs a simulator that JAX can compile, and a HostSimulator runs outside JAX. Use"
            " a sampler such as jabc.pmc, or write the simulator in JAX."
        )
    simulator = trace_simulator(problem)
    problem, signature = trace_comparison(problem, simulator.result)
    return problem._replace(simulator=simulator.bundle), signature._replace(
        deterministic=not dependence(simulator)[0],
        largest_bytes=max(signature.largest_bytes, largest_bytes(simulator)),
    )


def trace_target(target: Target, observed: Any = None) -> tuple[Target, Signature]:
    """As `trace`, for a likelihood."""
    arguments = _any_params(target.prior), *(() if observed is None else (observed,))
    likelihood = _trace("log-likelihood", target.log_likelihood, *arguments)
    signature = Signature(None, (), 0, True, largest_bytes(likelihood))
    return target._replace(log_likelihood=likelihood.bundle), signature


@jit
def _summarise(summary: Callable[[Any], Any], data: Any) -> Any:
    return jax.tree.map(jnp.asarray, summary(data))


def summarise(problem: Problem, data: Any) -> Any:
    """The summary of one data set, for a problem that has been traced."""
    if problem.summary is whole:
        return jax.tree.map(jnp.asarray, data)
    return _summarise(problem.summary, data)


def trace_simulator(problem: Problem) -> Trace:
    return _trace("simulator", problem.simulator, any_key(), _any_params(problem.prior))


def compiled(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """A function of a data set as it is now, for trying it on several."""
    bundled = _trace("summary", function, example).bundle

    def call(data: Any) -> Any:
        # Numbers are needed now, even under a caller's `jit`.
        with jax.ensure_compile_time_eval():
            return _summarise(bundled, data)

    return call
