"""Checkpoints of formats 1 and 2, in the terms of today's format.

Their particles kept no residuals, so their runs go on without any, and never scale their summaries.

Format 1 named each array by its path in Python, each strategy by its `repr`, and the model by a
digest that is computed here as it was then. Where that digest differs, a replay decides.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core as jax_core

from jabc.backends.setup import Setup
from jabc.compilation.bundle import Bundle, bundle
from jabc.core import identity
from jabc.core.model import Problem, Target, euclidean
from jabc.core.prior import Prior
from jabc.engine.checkpoint import Contents


def upgrade(saved: Contents, learners: Any) -> Contents:
    """`learners` are those of the call that resumes. The fingerprints keep their old kind."""
    if saved.format < 3:
        saved = saved._replace(identity=saved.identity | {"keeps_residuals": False})
    if saved.format > 1:
        return saved
    # The first checkpoints named no sampler.
    old: dict[str, Any] = {"sampler": "pmc"} | saved.identity
    new = old | {name: identity.parse(old[name]) for name in ("kernel", "schedule") if name in old}
    new["stops"] = [identity.parse(each) for each in old.get("stops", ())]
    if old.get("chains"):
        new["chains"] = [identity.parse(old["chains"][0]), old["chains"][1]]
    printed, distance, num_features = old.get("learning") or (None, None, None)
    if printed is not None:
        parsed = {role: identity.parse(text) for role, text in printed.items()}
        new["learners"] = {role: identity.without_functions(each) for role, each in parsed.items()}
        new["learners"]["num_features"] = num_features
    elif old["sampler"] in ("smc", "mcmc"):
        # These stored nothing of their learners, but the fingerprint covers what was fitted.
        new["learners"] = learners
    model = old.get("simulator") or old["likelihood"]
    new["fingerprints"] = {"prior": old["prior"], "model": [model, distance]}
    state = {_stored_name(path): array for path, array in saved.state.items()}
    return saved._replace(identity=new, state=state)


def _stored_name(path: str) -> str:
    return re.sub(r"\['?(.*?)'?\]", r".\1", path.removeprefix("pending.measure."))


def fingerprints(setup: Setup, distance: Any) -> dict[str, Any]:
    """`distance` is a function that the run applies to the features which it keeps, or None."""
    given, prior = setup.given, setup.given.prior
    key, values = jax.random.key(0), np.zeros(prior.num_values)
    if isinstance(given, Target):
        model = _of_traced(_evaluate, given, values)
    elif setup.host_simulator is not None:
        model = identity.of_code(setup.host_simulator.fn, given.summary, given.distance)
    else:
        shapes = jax.tree.map(lambda leaf: np.zeros(leaf.shape), setup.summary)
        model = _of_traced(_simulate, given, key, values, shapes)
    of_distance = None if distance in (None, euclidean) else identity.of_code(distance)
    return {"prior": _of_traced(_draw, prior, key), "model": [model, of_distance]}


def _draw(prior: Prior, key: jax.Array) -> Any:
    return prior.walk(lambda _, distribution: distribution.sample(key))


def _evaluate(target: Target, values: jax.Array) -> Any:
    return target.log_likelihood(target.prior.unflatten(values))


def _simulate(problem: Problem, key: jax.Array, values: jax.Array, observed: Any) -> Any:
    summary = problem.summary(problem.simulator(key, problem.prior.unflatten(values)))
    if problem.distance is euclidean:
        return summary
    return problem.distance(summary, jax.tree.map(jnp.asarray, observed))


def _of_traced(function: Callable[..., Any], model: Any, *arguments: Any) -> str:
    """The digest of `function(model, *arguments)`, with the model's numbers as constants."""
    try:
        program = jax.make_jaxpr(functools.partial(function, model))(*arguments)
    except Exception:
        # A run traces the NumPy arrays of a `Partial`, so its code may treat them as JAX's.
        bundled = bundle(model)
        model = Bundle([jnp.asarray(each) for each in bundled.numbers], bundled.skeleton).open()
        program = jax.make_jaxpr(functools.partial(function, model))(*arguments)
    return identity.of_parts(_program(program))


def _operation_setting(value: Any) -> Iterator[Any]:
    if isinstance(value, identity.SCALARS):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _operation_setting(each)
    elif hasattr(value, "eqns"):
        yield from _program(value)


def _program(traced: Any) -> Iterator[Any]:
    """Operations, wiring and constants, without names or addresses."""
    jaxpr = getattr(traced, "jaxpr", traced)
    for constant in getattr(traced, "consts", ()):
        yield from identity.array_parts(constant)
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(variables: Iterable[Any]) -> Iterator[Any]:
        for each in variables:
            yield from (
                identity.array_parts(each.val)
                if isinstance(each, jax_core.Literal)
                else [numbers[each]]
            )

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        if equation.primitive.name in ("pure_callback", "io_callback"):
            yield from identity.code_parts(equation.params["callback"], set())
        for name, value in sorted(equation.params.items()):
            if name != "name":
                yield from _operation_setting(value)
        for variable in equation.outvars:
            numbers.setdefault(variable, len(numbers))
            yield str(variable.aval)
    yield from operands(jaxpr.outvars)
