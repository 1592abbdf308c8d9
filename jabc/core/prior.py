"""A NumPyro prior as a density on a flat vector of coordinates."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jabc._util import streams
from jabc._util.errors import JabcError
from jabc.compilation.bundle import Bundle, bundle, traced
from jabc.core import prior_checks, scipy_priors
from jabc.core import sites as each_site
from jabc.core.prior_checks import Share
from jabc.core.sites import Factors, Params, Site, Visitor

# With the smallest share that constraints may leave, so many draws all miss with probability e⁻⁵⁰.
_MAX_ATTEMPTS = round(50 / prior_checks.SMALLEST_SHARE)


def _exercise(sites: tuple[Site, ...], source: Any, key: Array) -> list[Any]:
    """All that jabc asks of a prior, so that a trace of this shows any change to it."""
    is_free, asked = {site.name: bool(site.free) for site in sites}, []

    def visit(name: str, distribution: Any) -> Array:
        value = distribution.sample(key)
        support = bundle(distribution.support)
        asked.append(
            [_Kind(str(support.skeleton.treedef)), support.numbers, distribution.support(value)]
        )
        asked.append(distribution.log_prob(value) if is_free[name] else distribution.mean)
        return value

    factors: Factors = []
    return [each_site.walk(source, visit, factors), asked, *(value for _, value in factors)]


def _constant(site: Site, distribution: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(distribution.mean, site.dtype_kind), site.shape)


@jax.tree_util.register_static
class _Kind(NamedTuple):
    """Text as a part of a traced result's structure."""

    name: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """Methods take one draw. `unconstrained` chooses whether bounds are mapped to infinity."""

    # Pairs of a name and a distribution, or a model function. If it holds user code, it is in a
    # bundle that compiled code knows by its traced program.
    source: Any
    sites: tuple[Site, ...] = dataclasses.field(metadata={"static": True})
    # How much of the sites' joint distribution meets the constraints. None if there are none.
    share: Share | None = None

    @classmethod
    def of(cls, prior: Any) -> "Prior":
        if isinstance(prior, Mapping) and all(isinstance(name, str) for name in prior):
            source: Any = tuple((name, scipy_priors.convert(name, prior[name])) for name in prior)
        elif callable(prior) and not (
            isinstance(prior, dist.Distribution | type) or scipy_priors.is_from_scipy(prior)
        ):
            source = prior
        else:
            raise JabcError(
                "The prior must be a dict from names to NumPyro or SciPy distributions, such as"
                f' {{"mu": dist.Normal(0, 1)}}, or a NumPyro model function, not {prior!r:.80}.'
            )
        return cls._traced(source)

    def as_it_is_now(self) -> "Prior":
        """A model function or a user's distribution may read a setting that has since changed."""
        return self._traced(self.source.open()) if isinstance(self.source, Bundle) else self

    @classmethod
    def _traced(cls, source: Any) -> "Prior":
        survey, trace = each_site.survey(source), None
        if bundle(source).has_user_code:
            with each_site.naming_the_cause():
                exercise = functools.partial(_exercise, survey.sites)
                trace = traced(source, exercise, streams.any_key())
            source = trace.bundle
        share = prior_checks.examine(source, survey, trace.jaxpr.consts if trace else [])
        return cls(source, survey.sites, share)

    @property
    def dimension(self) -> int:
        return sum(len(site.free) for site in self.sites)

    @property
    def num_values(self) -> int:
        return sum(math.prod(site.shape) for site in self.sites)

    @property
    def coordinate_names(self) -> list[str]:
        return [
            f"{site.name}[{index}]" if site.shape else site.name
            for site in self.sites
            for index in site.free
        ]

    @property
    def is_random(self) -> np.ndarray:
        """Which of the flattened values belong to parameters that are neither derived nor fixed."""
        sizes = [math.prod(site.shape) for site in self.sites]
        return np.repeat([bool(site.free) for site in self.sites], sizes)

    @property
    def num_keys(self) -> int:
        """An integer needs a second key, for its place within its cell."""
        return sum(1 + (site.dtype_kind is int) for site in self.sites)

    def sample(self, site_keys: Array, unconstrained: bool) -> Array:
        """The coordinates of a draw from the prior, given `num_keys` keys."""
        if self.share is None:
            return self._sample_sites(site_keys, unconstrained)

        def redraw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point = self._sample_sites(streams.derive(site_keys, carry[0]), unconstrained)
            # Judged as the simulator will see it, after the coordinates' rounding.
            factors = self._decode_sites(point, unconstrained)[2]
            return carry[0] + 1, point, each_site.are_met(factors)

        _, point, is_found = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] < _MAX_ATTEMPTS),
            redraw,
            (jnp.int32(0), jnp.zeros(self.dimension), jnp.array(False)),
        )
        return jnp.where(is_found, point, jnp.nan)

    def _sample_sites(self, site_keys: Array, unconstrained: bool) -> Array:
        sites = {site.name: site for site in self.sites}
        keys = (site_keys[index] for index in range(self.num_keys))
        parts = []

        def visit(name: str, distribution: Any) -> Array:
            value = distribution.sample(next(keys))
            if sites[name].free:
                point = jnp.asarray(value, float)
                if distribution.support.is_discrete:
                    point = each_site.in_cell(next(keys), point)
                parts.append(each_site.encode(sites[name], distribution, point, unconstrained))
            return value

        self.walk(visit)
        return jnp.concatenate(parts)

    def encode(self, params: Params, unconstrained: bool) -> Array:
        """The coordinates of some parameters. An integer's fraction is its place in its cell."""
        sites = {site.name: site for site in self.sites}
        parts = []

        def visit(name: str, distribution: Any) -> Array:
            site = sites[name]
            if not site.free:
                return _constant(site, distribution)
            parts.append(each_site.encode(site, distribution, params[name], unconstrained))
            return jnp.floor(params[name]).astype(int) if site.dtype_kind is int else params[name]

        self.walk(visit)
        return jnp.concatenate(parts)

    def decode(self, coordinates: Array, unconstrained: bool) -> tuple[Params, Array]:
        """The parameters, and the coordinates' log density: not finite outside the support."""
        params, log_density, factors = self._decode_sites(coordinates, unconstrained)
        return params, self._constrained(log_density, factors)

    def log_prob(self, params: Params) -> Array:
        """The log density of the parameters on their own scales."""
        sites, terms = {site.name: site for site in self.sites}, []

        def visit(name: str, distribution: Any) -> Array:
            site = sites[name]
            if not site.free:
                return _constant(site, distribution)
            value, term = each_site.log_prob(site, distribution, params[name])
            terms.append(term)
            return value

        factors: Factors = []
        each_site.walk(self.source, visit, factors)
        return self._constrained(jnp.sum(jnp.array(terms)), factors)

    def _constrained(self, log_density: Array, factors: Factors) -> Array:
        if self.share is None:
            return log_density
        return jnp.where(each_site.are_met(factors), log_density - self.share.log, -jnp.inf)

    def _decode_sites(
        self, coordinates: Array, unconstrained: bool
    ) -> tuple[Params, Array, Factors]:
        sites = {site.name: site for site in self.sites}
        start, log_density = 0, jnp.zeros(())

        def visit(name: str, distribution: Any) -> Array:
            nonlocal start, log_density
            site = sites[name]
            if not site.free:
                return _constant(site, distribution)
            position = coordinates[start : start + len(site.free)]
            start += len(site.free)
            value, log_prob, log_slope = each_site.decode(
                site, distribution, position, unconstrained
            )
            log_density += log_prob + log_slope
            return value

        factors: Factors = []
        params = each_site.walk(self.source, visit, factors)
        return params, log_density, factors

    def walk(self, visit: Visitor) -> Params:
        """Every parameter, with `visit(name, distribution)` giving the value of each random one."""
        return each_site.walk(self.source, visit)

    def flatten(self, params: Params) -> Array:
        return jnp.concatenate([params[site.name].ravel().astype(float) for site in self.sites])

    def unflatten(self, values: Any) -> dict[str, Any]:
        """Undoes `flatten` on the last axis of a JAX or a NumPy array."""
        params, start = {}, 0
        for site in self.sites:
            size = math.prod(site.shape)
            part = values[..., start : start + size].reshape(*values.shape[:-1], *site.shape)
            params[site.name] = part.astype(int) if site.dtype_kind is int else part
            start += size
        return params
