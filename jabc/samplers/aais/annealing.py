"""One repeat of the annealed sampler: its temperature, its mixture, and when it has settled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util.stored import stored
from jabc.core.generation import Particles
from jabc.numerics import geometry, mixture_adaptation, tempering, weights
from jabc.numerics.mixture import Mixture
from jabc.samplers.aais.settings import Settings

# Two defensive shares of the draws: the least that come from the prior, and those of the rest that
# all components get alike, whatever their masses. While adapting, and for the fresh draws.
_ADAPTING, _FROZEN = (0.05, 0.2), (0.02, 0.03)
# Small steps give a light mode time to get a component before its neighbours draw away from it.
_OVERLAP = 0.8
# The temperature waits for a mixture whose efficiency is below this, but only so many rounds.
_LAGGING, _MAX_WAIT = 0.3, 3
# It waits up to so many rounds while the ESS is tiny, or no draw has a positive likelihood.
_MAX_SEARCH = 30
# At temperature one: the fall in KL divergence that counts as progress, and the most rounds.
_LEAST_GAIN, _MAX_POLISH = 0.015, 30
# A log-likelihood that is one constant at every draw may stand for zero if it is below the first of
# these, and does if it is below the second.
SUSPECT_PLATEAU, SURE_PLATEAU = -30.0, -1e6
# A plateau is left out if it covers this share of the prior, and holds less of the evidence.
_PLATEAU_COVER, _PLATEAU_SHARE = 0.9, 1e-6


@stored(
    "mixture masses temperature rounds_at_temperature best_divergence rounds_since_best has_found"
    " is_settled"
)
class Repeat(NamedTuple):
    """In a state, every field has the repeats as its first axis."""

    # The proposal. What its shares leave over is drawn from the prior.
    mixture: Mixture
    masses: Array
    temperature: Array
    rounds_at_temperature: Array
    # The least divergence of the posterior from the proposal so far, and the rounds since.
    best_divergence: Array
    rounds_since_best: Array
    has_found: Array
    is_settled: Array

    @classmethod
    def blank(cls, settings: Settings) -> "Repeat":
        size, dimension = settings.num_repeats, settings.columns.dimension
        masses = jnp.zeros((size, settings.max_components))
        identity = jnp.broadcast_to(jnp.eye(dimension), (*masses.shape, dimension, dimension))
        count, no = jnp.zeros(size, jnp.int32), jnp.zeros(size, bool)
        return cls(
            mixture=Mixture(masses, jnp.zeros((*masses.shape, dimension)), identity, identity),
            masses=masses,
            temperature=jnp.zeros(size),
            rounds_at_temperature=count,
            best_divergence=jnp.full(size, jnp.inf, float),
            rounds_since_best=count,
            has_found=no,
            is_settled=no,
        )

    def with_shares(self, is_frozen: Array | bool) -> "Repeat":
        """The masses as shares of the next draws."""
        prior_floor, even_part = jnp.where(is_frozen, jnp.array(_FROZEN), jnp.array(_ADAPTING))
        is_live, total = self.masses > 0, self.masses.sum(axis=-1, keepdims=True)
        even = 1 / is_live.sum(axis=-1, keepdims=True)
        shares = (1 - even_part) * self.masses / total + even_part * even
        shares = jnp.where(is_live, jnp.clip(total, 0.1, 1 - prior_floor) * shares, 0)
        return self._replace(mixture=self.mixture._replace(shares=shares))


def proposal_ratio(mixture: Mixture, log_density: Array, log_prior: Array) -> Array:
    """The log of the whole proposal's density over the prior's, given the mixture's."""
    return jnp.logaddexp(log_density - log_prior, jnp.log1p(-mixture.shares.sum()))


def _seeded(repeat: Repeat, points: Array) -> Repeat:
    """With one component that covers these draws from the prior."""
    mean = points.mean(axis=1)
    # Unlike the variance, this means something for a prior with heavy tails.
    spread = jnp.abs(points - mean[:, None]).mean(axis=1) + jnp.finfo(points.dtype).tiny ** 0.5
    masses = jnp.where(jnp.arange(len(repeat.masses)) == 0, 0.8, 0)
    mixture = Mixture(masses, mean, jnp.diag(spread), jnp.diag(1 / spread))
    return repeat._replace(mixture=mixture, masses=masses)


def _choose(condition: Array, chosen: Repeat, other: Repeat) -> Repeat:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _without_plateau(number: Array, log_likelihood: Array, log_ratio: Array) -> Array:
    """With -inf in place of a low constant, such as -1e30, that covers nearly all of the prior.

    It would look like a likelihood that says nothing, and the temperature would jump to one.
    """
    is_possible, highest = log_likelihood > -jnp.inf, log_likelihood.max()
    floor = jnp.where(is_possible, log_likelihood, jnp.inf).min()
    is_floor = log_likelihood == floor
    prior_weights = jnp.where(is_possible, jnp.exp(-log_ratio), 0)
    cover = jnp.sum(is_floor * prior_weights)
    evidence = jnp.sum(prior_weights * jnp.exp(log_likelihood - highest))
    is_zero = jnp.where(
        floor == highest,
        floor < jnp.where(number < _MAX_SEARCH, SUSPECT_PLATEAU, SURE_PLATEAU),
        cover * jnp.exp(floor - highest) < _PLATEAU_SHARE * evidence,
    )
    # One draw is no plateau, however much of the prior it stands for.
    is_plateau = (cover > _PLATEAU_COVER * prior_weights.sum()) & (is_floor.sum() > 1)
    return jnp.where(is_floor & is_plateau & is_zero, -jnp.inf, log_likelihood)


def _next_temperature(
    settings: Settings, number: Array, repeat: Repeat, log_likelihood: Array, log_ratio: Array
) -> Array:
    if settings.temperatures is not None:
        return jnp.take(settings.temperatures, number - 1, mode="clip")
    shares, _ = weights.normalise(tempering.temper(log_likelihood, repeat.temperature) - log_ratio)
    ess, waited = weights.effective_size(shares), repeat.rounds_at_temperature
    is_lagging = (ess < _LAGGING * settings.num_particles) & (waited < _MAX_WAIT)
    is_lost = (ess < 3 * (settings.columns.dimension + 2)) & (waited < _MAX_SEARCH)
    higher = tempering.next_temperature(shares, log_likelihood, repeat.temperature, _OVERLAP)
    return jnp.where(is_lagging | is_lost, repeat.temperature, higher)


def _track_progress(repeat: Repeat, number: Array, temperature: Array, shares: Array) -> Repeat:
    """Count the rounds, and note whether adapting at temperature one has stopped paying."""
    rounds = jnp.where(temperature > repeat.temperature, 0, repeat.rounds_at_temperature + 1)
    # Kullback and Leibler's, which is less noisy than the ESS.
    divergence = jnp.sum(shares * jnp.log(jnp.where(shares > 0, shares * shares.size, 1)))
    is_found = shares.max() > 0
    is_progress = (
        (temperature < 1)
        | (divergence < repeat.best_divergence - _LEAST_GAIN)
        | (shares.max() > 2 * mixture_adaptation.heavy_weight(shares.size))
    )
    since_best = jnp.where(is_progress | ~is_found, 0, repeat.rounds_since_best + 1)
    # After a long annealing, a few more rounds cost little.
    patience = jnp.clip(number // 8, 3, 6)
    is_polished = repeat.is_settled | (since_best >= patience) | (rounds >= _MAX_POLISH)
    has_found = repeat.has_found | is_found
    best = jnp.where(is_progress, divergence, repeat.best_divergence)
    return repeat._replace(
        temperature=temperature,
        rounds_at_temperature=rounds,
        best_divergence=jnp.where((temperature < 1) | ~is_found, jnp.inf, best),
        rounds_since_best=since_best,
        has_found=has_found,
        is_settled=jnp.where(has_found, is_polished & (temperature == 1), number >= _MAX_SEARCH),
    )


def advance(
    settings: Settings, number: Array, repeat: Repeat, draws: Particles
) -> tuple[Repeat, Array]:
    """Learn from round `number`. Also returns its draws' log ratios of proposal to prior."""
    points = draws.coordinates.T
    is_blank = repeat.masses.max() == 0
    seeded = _choose(is_blank, _seeded(repeat, points), repeat)
    log_density, responsibilities = seeded.mixture.survey(points)
    log_ratio = proposal_ratio(seeded.mixture, log_density, draws.log_prior)
    fitted_parts = jnp.exp(log_density - draws.log_prior - log_ratio)
    log_ratio = jnp.where(is_blank, 0, log_ratio)
    log_likelihood, _ = tempering.centre(_without_plateau(number, draws.scores, log_ratio))
    temperature = _next_temperature(settings, number, repeat, log_likelihood, log_ratio)
    shares, _ = weights.normalise(tempering.temper(log_likelihood, temperature) - log_ratio)
    fit = mixture_adaptation.adapt(
        seeded.masses,
        seeded.mixture,
        mixture_adaptation.Sample(points, shares, responsibilities, fitted_parts),
        is_annealing=temperature < 1,
        has_moves=settings.has_moves,
    )
    mixture = Mixture(repeat.mixture.shares, fit.means, fit.factors, geometry.invert(fit.factors))
    adapted = _choose(shares.max() > 0, repeat._replace(mixture=mixture, masses=fit.masses), repeat)
    return _track_progress(adapted, number, temperature, shares), log_ratio
