"""An inference problem: as users state it, and as compiled code receives it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util.errors import JabcError
from jabc.core import residuals, tolerances
from jabc.core.learners import FittedDistance, Summary
from jabc.core.prior import Params, Prior


class OutsideJax:
    """The base of simulators that are called from Python, and never traced."""

    deterministic: bool = False


class CheckedDistance:
    """The base of distances that can name what is wrong with the observed data before a run."""

    def _check_observed(self, summary: Any) -> None:
        """Raise where compiled code could only give NaN."""


def _require_order(prior: Any, simulator: Any) -> None:
    """A prior function takes no arguments, and a simulator takes two."""

    def takes(function: Any, count: int) -> bool:
        try:
            inspect.signature(function).bind(*range(count))
        except (TypeError, ValueError):
            return False
        return True

    is_simulator = isinstance(prior, OutsideJax) or (takes(prior, 2) and not takes(prior, 0))
    if is_simulator and not isinstance(prior, type) and not takes(simulator, 2):
        raise JabcError("The simulator and the prior are swapped: write Model(prior, simulator).")


class Model:
    """A prior, a simulator, and the way to compare simulated with observed data.

    At a tolerance ε, it defines the ABC posterior

        p(θ | x) ∝ prior(θ) · P(distance(summary(simulator(θ)), summary(x)) ≤ ε).

    Every run uses the functions as they are at its start, with whatever settings they then read.

    Args:
        prior: A dict of NumPyro or frozen SciPy distributions, or a NumPyro model function without
            arguments. There, `numpyro.factor(name, jnp.where(a > b, 0, -jnp.inf))` is a
            constraint.
        simulator: `simulator(key, params)` makes one data set, an array or a pytree, in JAX.
            Wrap any other code in a `HostSimulator`; the next two may then be NumPy code as well.
        summary: Reduces a data set to what is compared. By default, all of it. One of
            `jabc.summaries` is learned from simulations.
        distance: `distance(simulated, observed)` compares two summaries. By default, Euclidean.
            It may return a vector, and each element then has a tolerance of its own.
            `jabc.distances.Scaled()` and its like are fitted to simulations.

    Each function may be a `jax.tree_util.Partial`; new arrays in it then compile nothing.

    Example:
        >>> import jax, jax.numpy as jnp, jabc, numpyro.distributions as dist
        >>> def simulator(key, params):
        ...     return params["mu"] + jax.random.normal(key, (25,))
        >>> jabc.Model({"mu": dist.Normal(0.0, 10.0)}, simulator, summary=jnp.mean)
        Model(mu)
    """

    def __init__(
        self,
        prior: Mapping[str, Any] | Callable[[], Any],
        simulator: Callable[..., Any],
        *,
        summary: Callable[[Any], Any] | Summary | None = None,
        distance: Callable[[Any, Any], Any] | FittedDistance | None = None,
    ) -> None:
        _require_order(prior, simulator)
        self._summary = whole if summary is None else summary
        self._distance = euclidean if distance is None else distance
        # Until they are fitted, a learned summary's features are compared by the default distance.
        if isinstance(summary, Summary):
            summary, distance = summary.features, distance if not callable(distance) else None
        if isinstance(distance, FittedDistance):
            distance = None
        functions = {"simulator": simulator, "summary": summary, "distance": distance}
        for name, function in functions.items():
            if isinstance(function, type) and issubclass(function, Summary | FittedDistance):
                raise JabcError(f"The {name} is a class. Call it: {function.__name__}().")
            if not callable(function) and (function is not None or name == "simulator"):
                if getattr(function, "ndim", 0):
                    raise JabcError(
                        f"The {name} must be a function, not an array: the observed data go to the"
                        " sampler, as in jabc.pmc(key, model, observed)."
                    )
                raise JabcError(f"The {name} must be a function, not {function!r:.80}.")
        self._given_prior = prior
        self._problem = Problem(Prior.of(prior), simulator, summary or whole, distance or euclidean)

    @property
    def prior(self) -> Any:
        return self._given_prior

    @property
    def simulator(self) -> Callable[..., Any]:
        return self._problem.simulator

    @property
    def summary(self) -> Any:
        return self._summary

    @property
    def distance(self) -> Any:
        return self._distance

    def __repr__(self) -> str:
        return f"Model({', '.join(site.name for site in self._problem.prior.sites)})"


class Problem(NamedTuple):
    """A model as a pytree. Its functions must pass through `tracing` before they are compiled."""

    prior: Prior
    simulator: Callable[..., Any]
    summary: Callable[[Any], Any]
    distance: Callable[[Any, Any], Any]

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.simulator, OutsideJax)

    def compare(self, data: Any, observed_summary: Any, num_residuals: int = 0) -> Array:
        """The distance of one simulated data set, or NaN if it failed; and then its residuals."""
        summary = self.summary(data)
        distance = jnp.asarray(self.distance(summary, observed_summary), float)
        if self.distance is not as_features:
            distance = distance.reshape(tolerances.distance_shape(distance.shape))
        # A summary or a distance may hide a NaN, behind a comparison for instance.
        failed = ~jnp.isfinite(distance).all()
        if self.distance is not euclidean:
            failed |= _anywhere(lambda leaf: ~jnp.isfinite(leaf), summary)
        if self.summary is not whole:
            failed |= _anywhere(jnp.isnan, data)
        distance = jnp.where(failed, jnp.nan, distance)
        if not num_residuals:
            return distance
        flat = flatten(summary), flatten(observed_summary)
        own = None if self.distance is euclidean else self.distance
        return jnp.append(distance, residuals.kept(*flat, summary, own, num_residuals))

    def score(self, key: Array, params: Params, observed: Any, num_residuals: int = 0) -> Array:
        """Simulate one data set, and compare it with the observed summary."""
        return self.compare(self.simulator(key, params), observed, num_residuals)


class Target(NamedTuple):
    """A prior with a likelihood that can be computed: what `aais` has in place of a `Problem`."""

    prior: Prior
    log_likelihood: Callable[..., Any]

    @classmethod
    def of(cls, prior: Any, log_likelihood: Any) -> "Target":
        if not callable(log_likelihood):
            raise JabcError(f"log_likelihood must be a function, not {log_likelihood!r:.60}.")
        return cls(Prior.of(prior), log_likelihood)

    def score(self, key: Array, params: Params, observed: Any, num_residuals: int = 0) -> Array:
        """The log-likelihood. It is given `observed` only in the pure layer."""
        value = self.log_likelihood(params, *(() if observed is None else (observed,)))
        return jnp.asarray(value, float).reshape(())


def has_learners(model: Model) -> bool:
    return isinstance(model.summary, Summary) or isinstance(model.distance, FittedDistance)


def problem_of(model: Any, *, allows_learners: bool = False) -> Problem:
    """With learners, the problem compares their features by the Euclidean distance."""
    if not isinstance(model, Model):
        raise JabcError(f"model must be a jabc.Model(prior, simulator), not {model!r}.")
    if has_learners(model) and not allows_learners:
        raise JabcError(
            "This needs a fixed summary and distance, and the model's are still to be fitted. Pass"
            " the model that jabc.summaries.train(key, model, observed) returns."
        )
    return model._problem._replace(prior=model._problem.prior.as_it_is_now())


def _anywhere(test: Callable[[Array], Array], tree: Any) -> Array:
    return jnp.any(jnp.array([jnp.any(test(leaf)) for leaf in jax.tree.leaves(tree)]))


def whole(data: Any) -> Any:
    return data


def flatten(tree: Any) -> Array:
    return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def as_features(simulated: Any, observed: Any) -> Array:
    """In place of a distance, it makes a back end return the flattened summaries."""
    return flatten(simulated)


def euclidean(simulated: Any, observed: Any) -> Array:
    gaps = jnp.abs(flatten(simulated) - flatten(observed))
    if gaps.size == 1:
        return gaps[0]
    # Unscaled squares leave float32's range beyond 1e19 and below 1e-19.
    largest = gaps.max()
    return largest * jnp.sqrt(jnp.sum((gaps / jnp.where(largest > 0, largest, 1)) ** 2))
