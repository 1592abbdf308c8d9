"""A prior's sites: running through them, what is static about each, and each one's coordinates."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend import core as jax_core
from numpyro.handlers import block
from numpyro.primitives import Messenger

from jabc._util.errors import JabcError
from jabc.compilation.bundle import Bundle
from jabc.core import distributions, supports
from jabc.core.distributions import Turn

Params = dict[str, Array]
Visitor = Callable[[str, Any], Array]
# The name and the value of each `numpyro.factor`.
Factors = list[tuple[str, Array]]

MAX_DIMENSION = 2000
# A factor below this excludes a draw, since people write −1e10 or −100 as well as −∞.
_EXCLUDING = -50
_LOOP_ADVICE = (
    "use a Python loop with a name for each step, or draw all the steps as one array and combine"
    " them in numpyro.deterministic."
)


class Site(NamedTuple):
    """What is static about one parameter."""

    name: str
    shape: tuple[int, ...]
    dtype_kind: type
    # The flat indices of the coordinates that vary; none for constant and derived parameters.
    free: tuple[int, ...]
    # The elements that are angles, or may be.
    turns: tuple[Turn, ...] = ()


class Survey(NamedTuple):
    sites: tuple[Site, ...]
    # The parameters whose densities need a test, each with the cure if it fails.
    unproven: tuple[tuple[str, str], ...]
    factor_names: tuple[str, ...]


def _current_trace() -> Any:
    with jax_core.take_current_trace() as trace:
        return trace


class _Interpreter(Messenger):
    """Runs a NumPyro model function, and asks a visitor for each site's value."""

    def __init__(self, visit: Visitor, factors: Factors) -> None:
        super().__init__()
        self.visit, self.factors = visit, factors
        self.values: Params = {}
        self.is_in_control_flow, self.trace = False, _current_trace()

    def process_message(self, message: dict[str, Any]) -> None:
        self.is_in_control_flow |= message["type"] == "control_flow"
        if message["type"] not in ("sample", "deterministic"):
            return
        name = message["name"]
        if name in self.values:
            raise JabcError(f"The prior names two parameters {name!r}; give each its own name.")
        if _current_trace() is not self.trace:
            raise JabcError(
                f"The prior's site {name!r} is inside JAX's scan, vmap or jit, which hides its"
                f" value: {_LOOP_ADVICE}"
            )
        if message["type"] == "sample":
            distribution, sample_shape = message["fn"], message["kwargs"].get("sample_shape")
            if message["scale"] is not None:
                raise JabcError(
                    f"The prior's site {name!r} is scaled, so draws would not follow its density."
                    " Remove the scale, or the plate's subsample_size."
                )
            if isinstance(unit := distributions.unwrapped(distribution), dist.Unit):
                self.factors.append((name, jnp.asarray(unit.log_factor, float)))
                return
            if message["value"] is not None:
                raise JabcError(
                    f"The prior's site {name!r} is observed, so draws would not follow its density."
                    " Make the data in the simulator, and give the observed ones to the sampler."
                )
            if sample_shape:
                distribution = distribution.expand_by(sample_shape)
            message["value"] = self.visit(name, distributions.as_counted(distribution))
        self.values[name] = jnp.asarray(message["value"])

    def postprocess_message(self, message: dict[str, Any]) -> None:
        self.is_in_control_flow &= message["type"] != "control_flow"


def walk(source: Any, visit: Visitor, factors: Factors | None = None) -> Params:
    """Every parameter, with `visit` giving the value of each random one. It fills `factors`."""
    source = source.open() if isinstance(source, Bundle) else source
    if isinstance(source, tuple):
        return {name: visit(name, distributions.as_counted(each)) for name, each in source}
    interpreter = _Interpreter(visit, [] if factors is None else factors)
    try:
        # The caller may itself be a NumPyro model, which must not see these sites.
        with block(), interpreter:
            returned = source()
    except Exception as error:
        if not interpreter.is_in_control_flow:
            raise
        raise JabcError(
            f"The prior draws inside NumPyro's scan or cond, which hide their sites: {_LOOP_ADVICE}"
        ) from error
    if not interpreter.values and returned is not None:
        raise JabcError(
            "The prior function has no numpyro.sample statement, and what it returns is not used."
            " If that is a dict of distributions, pass the dict: prior(), not prior."
        )
    return interpreter.values


def is_met(factor: Array) -> Array:
    return factor > _EXCLUDING


def are_met(factors: Factors) -> Array:
    return jnp.array([is_met(factor).all() for _, factor in factors]).all()


@contextlib.contextmanager
def naming_the_cause() -> Iterator[None]:
    """Around a trace of the user's prior."""
    try:
        yield
    except (JabcError, Warning):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        if "expected an instance of numpyro" in cause and "_frozen" in cause:
            raise JabcError(
                "numpyro.sample takes no SciPy distribution: use NumPyro's in a prior function."
                " SciPy's are converted only in a dict."
            ) from error
        raise JabcError(
            f"The prior raised {type(error).__name__}: {cause}. It must be a dict of NumPyro"
            " distributions, or a NumPyro model function without arguments that does not branch in"
            " Python on a parameter."
        ) from error


def _require_few(count: int) -> None:
    if count > MAX_DIMENSION:
        raise JabcError(
            f"The prior has more than {MAX_DIMENSION:,} parameters, far beyond what ABC can infer."
            " Draw latent variables inside the simulator instead."
        )


def _free_coordinates(name: str, distribution: Any) -> tuple[int, ...]:
    distributions.require_distribution(name, distribution)
    _require_few(math.prod(distribution.shape()))
    distributions.require_density(name, distribution)
    constant = distributions.constant_elements(name, distribution)
    constant = np.broadcast_to(constant, distribution.shape())
    if constant.any():
        return tuple(np.flatnonzero(~constant).tolist())
    try:
        shape = supports.coordinate_shape(distribution.support, distribution.shape())
    except NotImplementedError:
        raise JabcError(
            f"The prior of {name!r} lives on {distribution.support}, where jabc cannot move"
            " particles. Put priors on free parameters, and build it from them in the simulator."
        ) from None
    return tuple(range(math.prod(shape)))


def _any_draw(name: str, distribution: Any, key: Array, *, needs_test: bool) -> Array:
    try:
        value = jnp.asarray(distribution.sample(key))
    except NotImplementedError:
        raise JabcError(
            f"The prior of {name!r} cannot be sampled. Use a proper distribution."
        ) from None
    if needs_test:
        try:
            distribution.log_prob(value)
        except NotImplementedError:
            raise JabcError(
                f"The prior of {name!r} has no density, since it lacks a log_prob or its transform"
                f" has no inverse. {distributions.DERIVE_ADVICE}"
            ) from None
    return value


def survey(source: Any) -> Survey:
    """Trace the prior once, and refuse what can be seen to be wrong without any draws."""
    free: dict[str, tuple[int, ...]] = {}
    turns: dict[str, tuple[Turn, ...]] = {}
    unproven: dict[str, str] = {}
    discrete: set[str] = set()
    sites: list[Site] = []
    factors: Factors = []

    def trace(key: Array) -> None:
        def visit(name: str, distribution: Any) -> Array:
            free[name] = _free_coordinates(name, distribution)
            turns[name] = distributions.turns(distribution)
            if distribution.support.is_discrete:
                discrete.add(name)
            if free[name] and not distributions.is_trusted(distribution):
                unproven[name] = distributions.cure(distribution)
            return _any_draw(name, distribution, key, needs_test=name in unproven)

        for name, value in walk(source, visit, factors).items():
            is_float = jnp.issubdtype(value.dtype, jnp.floating) and name not in discrete
            kind = float if is_float or (free.get(name) and name not in discrete) else int
            sites.append(Site(name, value.shape, kind, free.get(name, ()), turns.get(name, ())))

    with naming_the_cause():
        jax.eval_shape(lambda: trace(jax.random.key(0)))
    if not any(site.free for site in sites):
        raise JabcError("The prior has no parameter that can vary; give it at least one.")
    _require_few(sum(len(site.free) for site in sites))
    return Survey(tuple(sites), tuple(unproven.items()), tuple(name for name, _ in factors))


def in_cell(key: Array, value: Array) -> Array:
    """A random place in an integer's cell."""
    return value + jax.random.uniform(key, value.shape, minval=1e-3, maxval=0.999)


def encode(site: Site, distribution: Any, point: Array, unconstrained: bool) -> Array:
    position = supports.encode(distribution.support, point, unconstrained).ravel()
    return position if len(site.free) == position.size else position[np.array(site.free)]


def _is_free(site: Site, support: Any) -> Any:
    shape = supports.coordinate_shape(support, site.shape)
    if len(site.free) == math.prod(shape):
        return True
    return np.isin(np.arange(math.prod(shape)), site.free).reshape(shape)


def _checked(distribution: Any) -> Any:
    return distributions.with_checked_supports(distributions.elementwise(distribution))


def _log_prob(site: Site, checked: Any, value: Array, is_free: Any) -> tuple[Array, Array]:
    # log_prob alone can be finite outside the support.
    inside = checked.support(value)
    if site.dtype_kind is int:
        value = value.astype(int)
    return value, jnp.where(is_free, jnp.where(inside, checked.log_prob(value), -jnp.inf), 0).sum()


def log_prob(site: Site, distribution: Any, value: Array) -> tuple[Array, Array]:
    """The value in its own type, and its log density."""
    distribution = _checked(distribution)
    return _log_prob(site, distribution, value, _is_free(site, distribution.support))


def decode(
    site: Site, distribution: Any, position: Array, unconstrained: bool
) -> tuple[Array, Array, Array]:
    """The value at some coordinates, its log density, and the log Jacobian."""
    support = (distribution := _checked(distribution)).support
    shape, is_free = supports.coordinate_shape(support, site.shape), _is_free(site, support)
    if is_free is not True:
        position = jnp.zeros(math.prod(shape)).at[np.array(site.free)].set(position)
    value, log_jacobian = supports.decode(support, position.reshape(shape), unconstrained)
    if is_free is not True:
        value = jnp.where(is_free, value, distribution.mean).astype(value.dtype)
    return *_log_prob(site, distribution, value, is_free), jnp.where(is_free, log_jacobian, 0).sum()
