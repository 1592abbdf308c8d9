"""What must be known of a NumPyro distribution before its density can be trusted."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jabc._util.errors import FLOAT64_ADVICE, JabcError, warn
from jabc.core import supports

DERIVE_ADVICE = (
    "Put the prior on the quantity that it is made from, and transform that in the simulator or in"
    " numpyro.deterministic."
)
_SWITCH_ADVICE = "Use a Bernoulli parameter as a switch in the simulator."
_WRAPPERS = (dist.Independent, dist.ExpandedDistribution)
_PART_FIELDS = ("base_dist", "_component_distribution", "_component_distributions")
# NumPyro's classes whose densities match their draws, if those of their parts do.
_PLAIN = frozenset(
    """
    AsymmetricLaplace BernoulliLogits BernoulliProbs Beta BetaBinomial BetaProportion BinomialLogits
    BinomialProbs CategoricalLogits CategoricalProbs Cauchy Chi2 Dirichlet DiscreteUniform
    ExpandedDistribution Exponential FoldedDistribution Gamma GammaPoisson GaussianRandomWalk
    GeometricLogits GeometricProbs Gompertz Gumbel HalfCauchy HalfNormal Independent InverseGamma
    Kumaraswamy Laplace LogNormal LogUniform Logistic MixtureGeneral MixtureSameFamily
    MultivariateNormal MultivariateStudentT NegativeBinomial2 NegativeBinomialLogits
    NegativeBinomialProbs Normal Pareto Poisson SoftLaplace StudentT Uniform VonMises Weibull
    ZeroInflatedLogits ZeroInflatedPoisson ZeroInflatedProbs
    """.split()  # noqa: SIM905
)
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_ONE_TO_ONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.OrderedTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
# In scales. Further out, a truncated distribution's normaliser loses its digits.
_FAR_TAIL = 4


class Turn(NamedTuple):
    """The range of an angle, for one element of a parameter."""

    element: int
    low: float
    period: float
    # A uniform prior over a turn only suggests an angle.
    is_declared: bool


def _are_known(*numbers: Any) -> bool:
    return not any(isinstance(each, jax.core.Tracer) for each in numbers)


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def elementwise(distribution: Any) -> Any:
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def _affine(distribution: Any) -> tuple[Any, Any] | None:
    """The shift and the scale of a transformed distribution whose transforms are all affine."""
    if type(distribution) is not dist.TransformedDistribution:
        return None
    shift, scale = 0.0, 1.0
    for each in distribution.transforms:
        if type(each) is not transforms.AffineTransform:
            return None
        # In NumPy where possible, since a trace would hide the results of JAX's arithmetic.
        loc, factor = (np.asarray(x) if _are_known(x) else x for x in (each.loc, each.scale))
        shift, scale = loc + factor * shift, factor * scale
    return shift, scale


class _ShiftedCount(dist.Distribution):
    """shift ± a count. NumPyro would take it for a continuous distribution."""

    def __init__(self, count: Any, shift: Any, sign: Any, shape: tuple[int, ...]) -> None:
        self.base_dist, self.shift, self.sign = count, shift, sign
        super().__init__(shape)

    @property
    def support(self) -> Any:
        own = self.base_dist.support
        top = 1 if own is constraints.boolean else getattr(own, "upper_bound", math.inf)
        ends = [self.shift + self.sign * end for end in (getattr(own, "lower_bound", 0), top)]
        return constraints.integer_interval(jnp.minimum(*ends), jnp.maximum(*ends))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        count = self.base_dist.expand(self.batch_shape).sample(key, sample_shape)
        return self.shift + self.sign * count

    def log_prob(self, value: Array) -> Array:
        return self.base_dist.log_prob(((value - self.shift) * self.sign).astype(int))


def as_counted(distribution: Any) -> Any:
    """A shifted count as the discrete distribution that it is; anything else unchanged."""
    inner = unwrapped(distribution)
    if (affine := _affine(inner)) is None:
        return distribution
    count = unwrapped(inner.base_dist)
    if count.event_shape or not getattr(count.support, "is_discrete", False):
        return distribution
    return _ShiftedCount(count, *affine, distribution.shape())


def _parts(distribution: Any) -> Iterator[Any]:
    """The distribution, and all that it is built from."""
    yield distribution
    for field in _PART_FIELDS:
        inner = vars(distribution).get(field) or []
        for part in inner if isinstance(inner, list | tuple) else [inner]:
            yield from _parts(part)


def require_distribution(name: str, given: Any) -> None:
    if isinstance(given, type) and issubclass(given, dist.Distribution):
        raise JabcError(
            f"The prior of {name!r} is a class. Give it its arguments: dist.{given.__name__}(...)."
        )
    if not isinstance(given, dist.Distribution):
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        example = "dist.Uniform(low, high)" if is_pair else "dist.Normal(0, 1)"
        raise JabcError(
            f"The prior of {name!r} is a {type(given).__name__}. Use a NumPyro"
            f" distribution such as {example}, or dist.Delta(value) for a constant."
        )
    for part in reversed(list(_parts(given))):
        if not isinstance(part.support, constraints.Constraint) or constraints.is_dependent(
            part.support
        ):
            raise JabcError(
                f"The prior of {name!r} does not say where its values lie: give"
                f" {type(part).__name__} a `support`, such as dist.constraints.real."
            )


def require_density(name: str, distribution: Any) -> None:
    parts = list(_parts(distribution))
    if any(isinstance(part, dist.MaskedDistribution) for part in parts):
        raise JabcError(f"The prior of {name!r} is masked, so it has no density. Remove the mask.")
    if all(isinstance(part, (*_WRAPPERS, dist.Delta)) for part in parts):
        return
    has_hurdle = any(isinstance(p, dist.HurdleProbs) and not p.support.is_discrete for p in parts)
    if has_hurdle or any(isinstance(part, dist.Delta) for part in parts):
        raise JabcError(
            f"The prior of {name!r} holds a point mass, which no continuous proposal can hit."
            f" {_SWITCH_ADVICE}"
        )
    is_numpyros = all(type(part).__module__.startswith("numpyro.") for part in parts)
    has_counts = any(part.support.is_discrete for part in parts)
    if is_numpyros and has_counts and not distribution.support.is_discrete:
        is_transformed = isinstance(unwrapped(distribution), dist.TransformedDistribution)
        raise JabcError(
            f"The prior of {name!r} treats a discrete distribution as continuous, so its density"
            f" does not match its draws. {DERIVE_ADVICE if is_transformed else _SWITCH_ADVICE}"
        )
    for part in parts:
        steps = part.transforms if type(part) is dist.TransformedDistribution else ()
        if any(isinstance(each, transforms.AbsTransform) for each in steps):
            raise JabcError(
                f"The prior of {name!r} has an AbsTransform, whose density leaves out the negative"
                " half of the draws. Use dist.FoldedDistribution."
            )
        is_known = isinstance(part, _ShiftedCount) and _are_known(part.shift, part.sign)
        if is_known and not _keeps_integers(part):
            raise JabcError(
                f"The prior of {name!r} is a count that is scaled, or shifted by a fraction, so its"
                f" density does not match its draws. {DERIVE_ADVICE}"
            )


def _keeps_integers(count: _ShiftedCount) -> bool:
    shift, sign = np.asarray(count.shift), np.asarray(count.sign)
    return bool(np.all(shift % 1 == 0) and np.all(np.abs(sign) == 1))


def _is_far_tail(truncated: Any) -> bool:
    base = truncated.base_dist
    low, high = getattr(truncated, "low", -np.inf), getattr(truncated, "high", np.inf)
    if not _are_known(low, high, base.loc, base.scale):
        return False
    low, high, middle, scale = map(np.asarray, (low, high, base.loc, base.scale))
    return bool(np.any(np.maximum(low - middle, middle - high) > _FAR_TAIL * scale))


def _flips_domain(transform: Any) -> bool:
    """In compiled code, NumPyro maps a domain as if the scale were positive."""
    if type(transform) is not transforms.AffineTransform or transform.domain is constraints.real:
        return False
    return not _are_known(transform.scale) or bool(np.any(np.asarray(transform.scale) < 0))


def _is_plain(part: Any) -> bool:
    kind = type(part)
    if kind is _ShiftedCount:
        return _are_known(part.shift, part.sign)
    if kind is dist.TransformedDistribution:
        # The image of a simplex, say, would have no volume within the declared support.
        base = supports.base_of(part.base_dist.support)
        is_solid = base.event_dim == 0 and not base.is_discrete
        return is_solid and all(
            type(each) in _ONE_TO_ONE and not _flips_domain(each) for each in part.transforms
        )
    if kind in _TRUNCATED:
        return not _is_far_tail(part)
    library = kind.__module__.partition(".")[0]
    return library == "jabc" or (library == "numpyro" and kind.__name__ in _PLAIN)


def is_trusted(distribution: Any) -> bool:
    """Whether its density is known to match its draws, and so needs no test."""
    parts = list(_parts(distribution))
    return all(map(_is_plain, parts)) and len({part.support.is_discrete for part in parts}) == 1


def cure(distribution: Any) -> str:
    """What to do if its density does not match its draws."""
    for part in _parts(distribution):
        kind = type(part)
        if _is_plain(part):
            continue
        if "Censored" in kind.__name__:
            return (
                "A censored distribution is a likelihood. Use dist.TruncatedDistribution, or clip"
                " the parameter in the simulator."
            )
        if any(map(_flips_domain, getattr(part, "transforms", ()))):
            return "Leave out the `domain` of an AffineTransform whose scale can be negative."
        if kind is _ShiftedCount:
            return f"A count can only be negated, or shifted by a whole number. {DERIVE_ADVICE}"
        if kind is dist.TransformedDistribution:
            return (
                "Its transform must map one to one onto its support, with the right Jacobian."
                f" {DERIVE_ADVICE}"
            )
        if kind in _TRUNCATED:
            return f"It is truncated further into a tail than the floats resolve. {FLOAT64_ADVICE}"
        if not kind.__module__.startswith("numpyro."):
            return (
                f"{kind.__name__}.log_prob must be the normalised density of its sample method, and"
                " its support must hold the draws. A point mass needs a Bernoulli parameter."
            )
    return (
        f"Build it from simpler priors in numpyro.deterministic, or try float64. {FLOAT64_ADVICE}"
    )


def _is_circular(distribution: Any) -> bool:
    return isinstance(supports.base_of(distribution.support), type(constraints.circular))


def turns(distribution: Any) -> tuple[Turn, ...]:
    """Those of a circular distribution, in any unit, or of a uniform one over 2π or 360."""
    inner, affine = unwrapped(distribution), None
    if _is_circular(inner):
        affine = 0.0, 1.0
    elif type(inner) is dist.TransformedDistribution and _is_circular(inner.base_dist):
        affine = _affine(inner)
    if affine is not None and _are_known(*affine):
        period = 2 * np.pi * np.abs(np.asarray(affine[1], float))
        low = np.asarray(affine[0], float) - period / 2
    elif isinstance(inner, dist.Uniform) and _are_known(inner.low, inner.high):
        low = np.asarray(inner.low, float)
        width = np.asarray(inner.high, float) - low
        # 6.28 is a turn too.
        period = np.select([np.abs(width - 2 * np.pi) < 4e-3, width == 360], [2 * np.pi, 360], 0)
    else:
        return ()
    low, period = (np.broadcast_to(each, distribution.shape()).ravel() for each in (low, period))
    return tuple(
        Turn(index, float(low[index]), float(period[index]), affine is not None)
        for index in np.flatnonzero(period).tolist()
    )


def with_checked_supports(distribution: Any) -> Any:
    """A copy whose parts give −∞ outside their own supports.

    Under `jit` NumPyro stops checking them, and a transformed distribution's `support` is only its
    last transform's range: exp of a uniform would have a density on all positive numbers.
    """
    checked = copy.copy(distribution)
    for field in _PART_FIELDS:
        inner = vars(distribution).get(field)
        if isinstance(inner, list | tuple):
            setattr(checked, field, [with_checked_supports(part) for part in inner])
        elif inner is not None:
            setattr(checked, field, with_checked_supports(inner))
    # The checks of matrices and simplexes would fail on rounding alone.
    checked._validate_args = distribution.event_shape == ()
    return checked


def constant_elements(name: str, distribution: Any) -> np.ndarray:
    """Which elements cannot vary: point masses, and spreads below the floats' resolution."""
    base = unwrapped(distribution)
    if not isinstance(base, dist.Normal | dist.Uniform):
        return np.array(isinstance(base, dist.Delta))
    is_normal = isinstance(base, dist.Normal)
    fields = (base.loc, base.scale) if is_normal else (base.low, base.high)
    if not _are_known(*fields):
        return np.array(False)
    place, other = (np.asarray(field, float) for field in fields)
    spread = np.abs(other if is_normal else other - place)
    is_constant = spread <= np.finfo(jnp.result_type(float)).eps * np.abs(place)
    if np.any(is_constant & (spread > np.finfo(float).eps * np.abs(place))):
        warn(
            f"The prior of {name!r} is narrower than float32 resolves, so it is held constant."
            f" Subtract an offset from it. {FLOAT64_ADVICE}"
        )
    return is_constant
