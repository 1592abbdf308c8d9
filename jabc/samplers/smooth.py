"""ABC with a Gaussian kernel in place of the threshold, as pure functions with gradients."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jabc._util import streams
from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc._util.errors import JabcError, warn
from jabc.compilation.bundle import Bundle, bundle, snapshot
from jabc.compilation.cache import jit
from jabc.core import tolerances, tracing
from jabc.core.model import Model, Problem, as_features, euclidean, problem_of
from jabc.core.observed import check_summary
from jabc.core.prior import Params
from jabc.core.reading import read
from jabc.core.tracing import Signature
from jabc.numerics import normal_fit, weights
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution, cautions

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


class SmoothSample(NamedTuple):
    """Draws from the prior with their kernel weights, as JAX arrays.

    Attributes:
        particles: Each parameter's draws.
        weights: They sum to one. A failed simulation's is zero.
        ess: The effective sample size.
        log_evidence: The log of the mean kernel.
        num_failed: Simulations that gave NaN or infinity.
    """

    particles: dict[str, Array]
    weights: Array
    ess: Array
    log_evidence: Array
    num_failed: Array

    def mean(self) -> dict[str, Array]:
        """Returns each parameter's weighted mean, through which gradients pass."""
        average = functools.partial(jnp.tensordot, self.weights, axes=1, precision="highest")
        return {name: average(values.astype(float)) for name, values in self.particles.items()}


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _prepare(model: Model, observed: Any) -> tuple[Bundle[Problem], Signature, Any]:
    """The traced problem, its shapes, and the observed summary."""
    reading = read(problem_of(model), observed)
    problem, signature = reading.traced, reading.signature
    summary = tracing.summarise(problem, reading.data)
    for message in reading.findings()["warnings"]:
        warn(message)
    if not _is_traced(summary):
        check_summary(summary)
    return bundle(problem), signature, summary


def _bandwidth(bandwidth: Any, signature: Signature) -> Any:
    if _is_traced(bandwidth):
        widths = jnp.asarray(bandwidth, float)
    else:
        checked = tolerances.checked("bandwidth", bandwidth, ends="()")
        widths = np.asarray(checked, jnp.result_type(float))  # type: ignore[assignment]
    tolerances.require_shape("bandwidth", widths, signature.distance_shape)
    return widths


def _score_each(
    problem: Bundle, keys: Array, params: Params, summary: Any, axis: int | None
) -> tuple[Array, Array]:
    """Each draw's distance, zero for a failure, and which draws succeeded.

    Without a summary, it gives the features. A failure's gradient is NaN, and so would be that of
    the sum, even at weight zero. So a first pass finds the failures, and the second repeats a
    good draw in their place.
    """

    def scores(keys: Array, problem: Bundle, params: Params, summary: Any) -> Array:
        opened = problem.open()
        opened = opened._replace(distance=as_features) if summary is None else opened
        return jax.vmap(opened.score, (0, axis, None))(keys, params, summary)

    plain = jax.lax.stop_gradient((problem, params, summary))
    is_good = jnp.isfinite(scores(keys, *plain)).reshape(len(keys), -1).all(axis=1)
    rows = jnp.where(is_good, jnp.arange(len(keys)), jnp.argmax(is_good))
    choose = functools.partial(jnp.where, is_good.any())
    problem, params, summary = jax.tree.map(choose, (problem, params, summary), plain)
    params = params if axis is None else {name: each[rows] for name, each in params.items()}
    return jnp.where(is_good, scores(keys[rows], problem, params, summary).T, 0).T, is_good


def _log_kernels(
    problem: Bundle, keys: Array, params: Params, summary: Any, bandwidth: Array, axis: int | None
) -> Array:
    if problem.open().distance is euclidean:
        # Squared directly, since a root has no gradient at an exact match.
        found, is_good = _score_each(problem, keys, params, None, axis)
        squares = jnp.sum(((found - as_features(summary, None)) / bandwidth) ** 2, axis=1)
    else:
        distances, is_good = _score_each(problem, keys, params, summary, axis)
        squares = (distances / bandwidth) ** 2
    terms = -squares / 2 - jnp.log(bandwidth) - _LOG_ROOT_TAU
    return jnp.where(is_good, terms.reshape(len(keys), -1).sum(axis=1), -jnp.inf)


def _log_mean(terms: Array) -> Array:
    """−∞ with a gradient of zero, where every term is −∞."""
    is_any = jnp.isfinite(terms).any()
    total = jax.nn.logsumexp(jnp.where(is_any, terms, 0))
    return jnp.where(is_any, total - math.log(len(terms)), -jnp.inf)


def _completed(problem: Bundle, draw: Params) -> Params:
    """Constant and derived parameters come from the prior, so that gradients pass through them."""
    prior = problem.open().prior
    sites = {site.name: site for site in prior.sites}

    def value_of(name: str, distribution: Any) -> Array:
        site = sites[name]
        value = jnp.asarray(draw[name] if site.free else distribution.mean)
        return jnp.broadcast_to(value.astype(site.dtype_kind), site.shape)

    return prior.walk(value_of)


def _smooth(problem: Bundle, keys: Array, summary: Any, bandwidth: Array, params: Any) -> Array:
    draw = _completed(problem, params)
    return _log_mean(_log_kernels(problem, keys, draw, summary, bandwidth, None))


def _synthetic(problem: Bundle, keys: Array, summary: Any, params: Any) -> Array:
    found, is_good = _score_each(problem, keys, _completed(problem, params), None, None)
    is_count = np.concatenate(
        [
            np.full(leaf.size, not jnp.issubdtype(leaf.dtype, jnp.inexact))
            for leaf in jax.tree.leaves(summary)
        ]
    )
    log_density = normal_fit.log_density(found, is_good, as_features(summary, None), is_count)
    return log_density + jnp.log(is_good.mean())


@jit
def _run(program: Callable[..., Any], arguments: Any) -> Any:
    return program(*arguments)


def _evaluate(program: Bundle, constants: tuple[Any, ...], like: Params, params: Any) -> Array:
    given = params if isinstance(params, Mapping) else {}
    draw = {
        name: jnp.asarray(given[name]).astype(like[name].dtype) for name in like if name in given
    }
    shapes = {name: each.shape for name, each in like.items()}
    if {name: value.shape for name, value in draw.items()} != shapes:
        raise JabcError(
            f"params must be one draw: a dict with the shapes {shapes}. Use jax.vmap for many."
        )
    return _run(program, (*constants, draw))


def _as_function(formula: Callable[..., Array], problem: Bundle, *constants: Any) -> Partial:
    """Of the parameters alone, for the model as it is now."""
    sites = [site for site in problem.open().prior.sites if site.free]
    like = {site.name: np.zeros(site.shape, jnp.result_type(site.dtype_kind)) for site in sites}
    program = snapshot(formula, problem, *constants, like)
    # Copies, since a NumPy array in a `Partial` may be overwritten.
    numbers = [each.copy() if isinstance(each, np.ndarray) else each for each in problem.numbers]
    return Partial(_evaluate, program, (numbers, *constants), like)


def _keys(key: Array, num_simulations: Any, fewest: int = 1) -> Array:
    return jax.random.split(
        random_key(key), whole_number("num_simulations", num_simulations, fewest)
    )


@standard_promotion()
def smooth_log_likelihood(
    key: Array, model: Model, observed: Any, *, bandwidth: Any, num_simulations: int
) -> Callable[[Mapping[str, Any]], Array]:
    """A pure, differentiable function of `params`, on fixed random numbers.

    It is log (1/n) Σᵢ N(dᵢ(θ); 0, sd h), where dᵢ is the distance of simulation i. A failed
    simulation adds zero. No gradient passes through the simulator's discrete draws or thresholds.

    Args:
        key: A JAX random key, which fixes the simulations' random numbers.
        model: One with a simulator in JAX. Later edits to it do not change what is returned.
        observed: Raw data, shaped as the simulator's output.
        bandwidth: h, in the units of the distance; one for each element of a vector distance.
        num_simulations: n, for each evaluation.

    Returns:
        `log_likelihood(params)`, for one draw. It works under `jit`, `vmap` and `grad`.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> log_likelihood = jabc.smooth_log_likelihood(
        ...     jax.random.key(0), model, model.observed, bandwidth=0.2, num_simulations=500
        ... )
        >>> bool(jax.grad(log_likelihood)({"mu": 0.0})["mu"] > 0)
        True
    """
    problem, signature, summary = _prepare(model, observed)
    keys = _keys(key, num_simulations)
    return _as_function(_smooth, problem, keys, summary, _bandwidth(bandwidth, signature))


@standard_promotion()
def synthetic_log_likelihood(
    key: Array, model: Model, observed: Any, *, num_simulations: int
) -> Callable[[Mapping[str, Any]], Array]:
    """As `smooth_log_likelihood`, but the summaries are taken to be normal (Wood 2010).

    It is log N(observed summary; m(θ), C(θ)), with the mean and covariance of the simulated
    summaries. It needs no bandwidth, and does not use the model's distance.

    Args:
        key: A JAX random key, which fixes the simulations' random numbers.
        model: One with a simulator in JAX. Later edits to it do not change what is returned.
        observed: Raw data, shaped as the simulator's output.
        num_simulations: For each evaluation. They must outnumber the summaries by two or more.

    Returns:
        `log_likelihood(params)`, for one draw. It works under `jit`, `vmap` and `grad`.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> log_likelihood = jabc.synthetic_log_likelihood(
        ...     jax.random.key(0), model, model.observed, num_simulations=500
        ... )
        >>> bool(log_likelihood({"mu": 1.0}) > log_likelihood({"mu": 2.0}))
        True
    """
    problem, signature, summary = _prepare(model, observed)
    if signature.deterministic:
        raise JabcError(
            "The simulator has no noise, so its summaries have no covariance. Add the data's noise"
            " to it, or use smooth_log_likelihood."
        )
    keys = _keys(key, num_simulations, signature.summary_size + 2)
    return _as_function(_synthetic, problem, keys, summary)


def _weigh(size: int, bundled: Bundle, key: Array, summary: Any, bandwidth: Array) -> SmoothSample:
    problem, fixed = bundled.open(), jax.lax.stop_gradient(bundled).open().prior
    keys = streams.keys(key, jnp.arange(size, dtype=jnp.int32), fixed.num_keys + 1)
    # The draws stay where they are, and their density carries the gradient in the hyperparameters.
    # So that gradient passes through no simulator, unless a bound of the prior moves.
    points = jax.lax.stop_gradient(jax.vmap(lambda own: fixed.sample(own, True), 1)(keys[1:]))
    params, log_prior = jax.vmap(lambda point: problem.prior.decode(point, True))(points)
    log_prior = jnp.where(jnp.isfinite(log_prior), log_prior, 0)
    terms = _log_kernels(bundled, keys[0], params, summary, bandwidth, 0)
    terms += log_prior - jax.lax.stop_gradient(log_prior)
    shares = jax.nn.softmax(terms)
    ess, num_failed = weights.effective_size(shares), jnp.sum(~jnp.isfinite(terms))
    return SmoothSample(params, shares, ess, _log_mean(terms), num_failed)


def _check(sample: SmoothSample) -> None:
    size, num_failed = len(sample.weights), int(sample.num_failed)
    if num_failed == size:
        raise JabcError(f"All {size:,} simulations gave NaN or infinity. Mend the simulator.")
    posterior = Posterior(
        jax.tree.map(np.asarray, sample.particles),
        np.asarray(sample.weights),
        num_simulations=size,
        num_failed=num_failed,
    )
    for message in cautions(posterior):
        warn(message, Caution)


@standard_promotion()
def smooth_rejection(
    key: Array, model: Model, observed: Any, *, bandwidth: Any, num_simulations: int
) -> SmoothSample:
    """Draws from the prior, weighted by the kernel of `smooth_log_likelihood`. A pure function.

    An expectation under it is differentiable in `observed`, in `bandwidth`, and in the prior's
    hyperparameters where the model is made inside the function that is differentiated. The
    gradient in a bound of the prior is right only if the simulator is smooth and the
    distribution's `support` states that bound.

    Args:
        key: A JAX random key, which fixes the simulations' random numbers.
        model: One with a simulator in JAX. Later edits to it do not change what is returned.
        observed: Raw data, shaped as the simulator's output.
        bandwidth: h, in the units of the distance; one for each element of a vector distance.
        num_simulations: Draws from the prior.

    Returns:
        A `SmoothSample` of JAX arrays.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean(size=1)
        >>> def mean(observed):
        ...     options = {"bandwidth": 0.5, "num_simulations": 100_000}
        ...     sample = jabc.smooth_rejection(jax.random.key(0), model, observed, **options)
        ...     return sample.mean()["mu"]
        >>> round(float(jax.grad(mean)(jax.numpy.ones(1))[0]))
        1
    """
    problem, signature, summary = _prepare(model, observed)
    size = whole_number("num_simulations", num_simulations)
    arguments = problem, random_key(key), summary, _bandwidth(bandwidth, signature)
    sample = _run(snapshot(functools.partial(_weigh, size), *arguments), jax.tree.leaves(arguments))
    if not _is_traced(sample):
        _check(sample)
    return sample
