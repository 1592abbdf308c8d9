"""SciPy's distributions as NumPyro's. They are known by name: scipy.stats is slow to import."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jabc._util.errors import JabcError


class _Triangular(dist.Distribution):
    """On the unit interval."""

    support = constraints.unit_interval

    def __init__(self, peak: Any) -> None:
        self.peak = peak
        super().__init__(np.shape(peak))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        level, peak = jax.random.uniform(key, self.shape(sample_shape)), self.peak
        rising, falling = jnp.sqrt(level * peak), 1 - jnp.sqrt((1 - level) * (1 - peak))
        return jnp.where(level < peak, rising, falling)

    def log_prob(self, value: Array) -> Array:
        is_rising = (value < self.peak) | (self.peak == 1)
        width = jnp.where(is_rising, self.peak, 1 - self.peak)
        height = jnp.where(is_rising, value, 1 - value) / width
        return jnp.log(2 * jnp.maximum(height, 0))


def _moved(base: Any, loc: Any, scale: Any = 1.0) -> Any:
    if np.ndim(loc) == np.ndim(scale) == 0 and loc == 0 and scale == 1:
        return base
    domain = constraints.real if base.support.is_discrete else base.support
    return dist.TransformedDistribution(base, transforms.AffineTransform(loc, scale, domain))


def _truncated_normal(a: Any, b: Any, loc: Any, scale: Any) -> Any:
    low, high = (
        None if np.ndim(end) == 0 and np.isinf(end) else loc + scale * end for end in (a, b)
    )
    return dist.TruncatedNormal(loc, scale, low=low, high=high)


def _von_mises(kappa: Any, loc: Any, scale: Any) -> Any:
    if np.any(scale != 1):
        raise ValueError("SciPy's density and draws disagree unless the scale is 1")
    return dist.VonMises(loc, kappa)


def _whole(number: Any) -> Any:
    return np.asarray(number, int) if np.ndim(number) else int(number)


def _log_uniform(a: Any, b: Any, loc: Any, scale: Any) -> Any:
    return _moved(dist.LogUniform(a * scale, b * scale), loc)


def _gamma(a: Any, loc: Any, scale: Any) -> Any:
    return _moved(dist.Gamma(a, 1 / scale), loc)


# Each takes SciPy's shape parameters, then loc, and then the scale if it is continuous.
_FROZEN: dict[str, Callable[..., Any]] = {
    "beta": lambda a, b, loc, scale: _moved(dist.Beta(a, b), loc, scale),
    "cauchy": dist.Cauchy,
    "chi2": lambda df, loc, scale: _gamma(df / 2, loc, 2 * scale),
    "erlang": _gamma,
    "expon": lambda loc, scale: _moved(dist.Exponential(1 / scale), loc),
    "gamma": _gamma,
    "gumbel_r": dist.Gumbel,
    "halfcauchy": lambda loc, scale: _moved(dist.HalfCauchy(scale), loc),
    "halfnorm": lambda loc, scale: _moved(dist.HalfNormal(scale), loc),
    "invgamma": lambda a, loc, scale: _moved(dist.InverseGamma(a, scale), loc),
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "lognorm": lambda s, loc, scale: _moved(dist.LogNormal(np.log(scale), s), loc),
    "loguniform": _log_uniform,
    "norm": dist.Normal,
    "pareto": lambda b, loc, scale: _moved(dist.Pareto(scale, b), loc),
    "rayleigh": lambda loc, scale: _moved(dist.Weibull(2**0.5 * scale, 2.0), loc),
    "reciprocal": _log_uniform,
    "t": dist.StudentT,
    "triang": lambda c, loc, scale: _moved(_Triangular(c), loc, scale),
    "truncnorm": _truncated_normal,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "vonmises": _von_mises,
    "weibull_min": lambda c, loc, scale: _moved(dist.Weibull(scale, c), loc),
    "bernoulli": lambda p, loc: _moved(dist.Bernoulli(p), loc),
    "betabinom": lambda n, a, b, loc: _moved(dist.BetaBinomial(a, b, _whole(n)), loc),
    "binom": lambda n, p, loc: _moved(dist.Binomial(_whole(n), p), loc),
    # SciPy counts the trials, and NumPyro the failures.
    "geom": lambda p, loc: _moved(dist.Geometric(p), loc + 1),
    "nbinom": lambda n, p, loc: _moved(dist.NegativeBinomialProbs(n, 1 - p), loc),
    "poisson": lambda mu, loc: _moved(dist.Poisson(mu), loc),
    "randint": lambda a, b, loc: _moved(dist.DiscreteUniform(_whole(a), _whole(b - 1)), loc),
}
# By class: the NumPyro distribution, and the attributes that are its arguments.
_OBJECTS = {
    "dirichlet_frozen": (dist.Dirichlet, ("alpha",)),
    "multivariate_normal_frozen": (dist.MultivariateNormal, ("mean", "cov")),
    "Normal": (dist.Normal, ("mu", "sigma")),
    "StandardNormal": (dist.Normal, ("mu", "sigma")),
    "Uniform": (dist.Uniform, ("a", "b")),
}


def is_from_scipy(given: Any) -> bool:
    """A user's subclass of one of SciPy's is too."""
    kinds = (given if isinstance(given, type) else type(given)).__mro__
    return any(kind.__module__.startswith("scipy.stats") for kind in kinds)


def _real(number: Any) -> Any:
    return np.array(number, float) if np.ndim(number) else float(number)


def _arguments(frozen: Any) -> list[Any]:
    if np.isnan(frozen.support()).any():
        raise ValueError("SciPy finds its arguments invalid")
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc"]
    names += ["scale"] * hasattr(frozen.dist, "pdf")
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return [_real(given[name]) for name in names]


def convert(name: str, given: Any) -> Any:
    """The same distribution in NumPyro, if it is one of SciPy's. Anything else is unchanged."""
    if not is_from_scipy(given):
        return given
    family = getattr(given, "dist", given)
    kind = family if isinstance(family, type) else type(family)
    is_scipys = kind.__module__.startswith("scipy.stats")
    label = kind.__name__.removesuffix("_frozen").removesuffix("_gen")
    if is_scipys and kind.__name__.endswith("_gen"):
        label = getattr(family, "name", None) or label
    if isinstance(given, type) or (family is given and kind.__name__.endswith("_gen")):
        raise JabcError(
            f"The prior of {name!r} is SciPy's {label}, not frozen. Call it: {label}(...)."
        )
    try:
        if is_scipys and label in _FROZEN:
            return _FROZEN[label](*_arguments(given))
        if is_scipys and kind.__name__ in _OBJECTS:
            make, fields = _OBJECTS[kind.__name__]
            arguments = [_real(getattr(given, field)) for field in fields]
            if kind.__name__ == "multivariate_normal_frozen":
                return make(arguments[0], scale_tril=np.linalg.cholesky(arguments[1]))
            return make(*arguments)
    except (TypeError, ValueError) as error:
        raise JabcError(
            f"The prior of {name!r}, SciPy's {label}, cannot be used: {str(error).rstrip('.')}."
        ) from error
    raise JabcError(
        f"The prior of {name!r} is SciPy's {label}, which jabc cannot convert. Use a NumPyro"
        f" distribution, or one of these, frozen: {', '.join(sorted(_FROZEN))},"
        " multivariate_normal or dirichlet."
    )
