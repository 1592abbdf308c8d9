"""An estimator's networks, and the pure JAX functions of them, for one set of parameters."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.core.prior import Params, Prior
from jabc.neural.estimators import NeuralLikelihood, NeuralPosterior
from jabc.numerics.networks import differentiable
from jabc.numerics.networks.conditional import Conditional, Given
from jabc.numerics.networks.differentiable import Mixture

# Draws outside the prior's constraints are made again, so many times at most.
_MAX_REDRAWS = 200
_DRAWS_FOR_SHARE, _POINTS_PER_CELL = 1024, 32


def _latin_hypercube(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    steps = (np.arange(_POINTS_PER_CELL) + 0.5) / _POINTS_PER_CELL
    return rng.permuted(np.multiply.outer(steps, np.ones(shape)), axis=0)


class Networks(NamedTuple):
    """All that was learned.

    Attributes:
        complete, incomplete: The NPEs of data without and with missing values.
        success: The chance that a simulation does not fail, if any did.
        uses_nle: Whether the likelihood is the NLE, and not the NPE over the prior.
        limits: (2, d): the range of the coordinates that were trained on.
    """

    prior: Prior
    complete: NeuralPosterior
    incomplete: NeuralPosterior
    nle: NeuralLikelihood | None
    success: Conditional | None
    uses_nle: bool
    limits: Any

    def members(self) -> list["Networks"]:
        """With one network each, of whichever estimate gives the likelihood."""

        def alone(estimate: Any, index: int) -> Any:
            own = estimate.density.members()
            return estimate._replace(density=own[index % len(own)])

        if self.nle and self.uses_nle:
            count = len(self.nle.density.networks)
            return [self._replace(nle=alone(self.nle, index)) for index in range(count)]
        return [
            self._replace(complete=alone(self.complete, n), incomplete=alone(self.incomplete, n))
            for n in range(len(self.complete.density.networks))
        ]

    def _mixture(self, features: Array) -> Mixture:
        """Both NPEs warp the parameters alike, so either one's mixture can be used in one way."""
        estimates, is_missing = (self.complete, self.incomplete), jnp.isnan(features)
        size = max(each.density.num_components for each in estimates)

        def of(estimate: NeuralPosterior, row: Array) -> Mixture:
            return Mixture.of(estimate.density, estimate.embedding(row[None]).at(0)).padded(size)

        def plain() -> Mixture:
            return of(self.complete, jnp.where(is_missing, 0, features))

        def general() -> Mixture:
            pair = of(self.incomplete, features), plain()
            return jax.tree.map(lambda *each: jnp.where(is_missing.any(), *each), *pair)

        return differentiable.unless_complete(is_missing, general, plain)

    def _decoded(self, warped: Array) -> tuple[Params, Array]:
        coordinates = self.complete.density.frame.target.inverse(warped)
        return jax.vmap(lambda point: self.prior.decode(point, True))(coordinates)

    def sample(self, key: Array, features: Array, size: int) -> Params:
        mixture = self._mixture(features)
        fixed = jax.lax.stop_gradient(mixture)

        def is_out(draws: Array) -> Array:
            return self._decoded(draws)[1] == -jnp.inf

        def redraw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, draws, is_bad = carry
            new = fixed.sample(jax.random.fold_in(key, 2 + count), size)
            draws = jnp.where(is_bad[:, None], new, draws)
            return count + 1, draws, is_out(draws)

        draws = fixed.sample(key, size)
        if self._may_leak:
            _, draws, is_bad = jax.lax.while_loop(
                lambda carry: carry[2].any() & (carry[0] < _MAX_REDRAWS),
                redraw,
                (jnp.int32(0), draws, is_out(draws)),
            )
            draws = jnp.where(is_bad[:, None], jnp.nan, draws)
        return self._decoded(differentiable.reparameterised(mixture, draws))[0]

    @property
    def _integers(self) -> list[str]:
        return [site.name for site in self.prior.sites if site.free and site.dtype_kind is int]

    @property
    def _may_leak(self) -> bool:
        """Whether some coordinates are impossible: by a constraint, or as values of no chance."""
        return self.prior.share is not None or bool(self._integers)

    def _encoded(self, params: Params, places: Any = None) -> tuple[Array, Array]:
        """The coordinates, which are finite in any case, and whether the parameters have any."""
        params = {
            name: jnp.asarray(each, float)
            + (places[name] if places and name in places else 0.5 * (name in self._integers))
            for name, each in params.items()
        }
        coordinates = self.prior.encode(params, True)
        is_inside = ~jnp.isnan(coordinates).any()
        return jnp.where(is_inside, coordinates, self.limits.mean(axis=0)), is_inside

    def _log_ratio(self, mixture: Mixture, coordinates: Array) -> Array:
        """log(posterior / prior), which is the same on every scale."""
        warp = self.complete.density.frame.target
        log_density = (
            mixture.log_prob(warp.forward(coordinates)) + warp.log_slopes(coordinates).sum()
        )
        return log_density - self.prior.decode(coordinates, True)[1]

    def log_prob(self, params: Params, features: Array) -> Array:
        mixture = self._mixture(features)

        def log_ratio(places: Any) -> Array:
            return self._log_ratio(mixture, self._encoded(params, places)[0])

        if self._integers:
            # An integer's probability is the mean density across its cell.
            rng = np.random.default_rng(0)
            places = {name: _latin_hypercube(rng, params[name].shape) for name in self._integers}
            found = jax.nn.logsumexp(jax.vmap(log_ratio)(places)) - math.log(_POINTS_PER_CELL)
        else:
            found = log_ratio(None)
        if self._may_leak:
            draws = mixture.sample(jax.random.key(0), _DRAWS_FOR_SHARE)
            share = jnp.mean(self._decoded(draws)[1] != -jnp.inf)
            found -= jnp.log(jnp.maximum(share, 1 / _DRAWS_FOR_SHARE))
        log_prior = self.prior.log_prob(params)
        return jnp.where(jnp.isfinite(found) & (log_prior > -jnp.inf), found + log_prior, -jnp.inf)

    def _nle(self, coordinates: Array, trials: Array) -> Array:
        assert self.nle is not None
        values = self.prior.flatten(self.prior.decode(coordinates, True)[0])
        given = Given(values[np.flatnonzero(self.prior.is_random)])
        found = differentiable.log_prob(self.nle.density, given, trials[:, self.nle.columns])
        if self.success is None:
            return found
        return found + differentiable.log_prob(self.success, Given(coordinates), jnp.ones((1, 1)))

    def _from_npe(self, coordinates: Array, features: Array) -> Array:
        mixture = self._mixture(features)
        # Beyond the simulations, the ratio of two tails may grow without bound.
        found = self._log_ratio(mixture, jnp.clip(coordinates, *self.limits))
        if self.nle is None:
            return found
        # The NLE at one point supplies the constant, which is the data's evidence.
        peak = mixture.means[jnp.argmax(mixture.log_shares + mixture.log_heights)]
        peak = jnp.clip(self.complete.density.frame.target.inverse(peak), *self.limits)
        constant = self._nle(peak, features[None])[0] - self._log_ratio(mixture, peak)
        return found + jnp.where(jnp.isfinite(constant), constant, 0)

    def log_likelihood(self, params: Params, trials: Array, counts: Array) -> Array:
        """Of trials (n, f), each taken as often as `counts` says."""
        coordinates, is_inside = self._encoded(params)
        if self.uses_nle:
            terms = self._nle(coordinates, trials)
        else:
            terms = jax.vmap(self._from_npe, (None, 0))(coordinates, trials)
        is_used = (counts > 0) & ~jnp.isnan(trials).all(axis=1)
        total = jnp.sum(jnp.where(is_used, counts * terms, 0))
        return jnp.where(is_inside & ~jnp.isnan(total), total, -jnp.inf)
