"""Components that annealing did not make: from the user's own draws, or from a search."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core.algorithm import Job
from jabc.core.prior import Prior
from jabc.numerics.evidence import Estimate
from jabc.numerics.mixture import Mixture
from jabc.samplers.aais.algorithm import State
from jabc.samplers.aais.annealing import Repeat
from jabc.samplers.aais.search import Gap
from jabc.samplers.aais.settings import Settings

# Draws are encoded in blocks of one size, so that other counts compile nothing.
_BLOCK = 4096
# A mode's first estimate may be far too low, so it gets this mass at least, to prove itself.
_LEAST_SEED_MASS = 0.01


def _checked(prior: Prior, number: int, group: Any) -> dict[str, np.ndarray]:
    shapes = {site.name: site.shape for site in prior.sites if site.free}
    if not isinstance(group, Mapping) or not set(shapes) <= set(group):
        raise JabcError(f"start[{number}] must be a dict of draws of {list(shapes)}.")
    try:
        arrays = {name: np.asarray(group[name], float) for name in shapes}
    except (TypeError, ValueError):
        raise JabcError(f"start[{number}] must hold arrays of real numbers.") from None
    given = {name: array.shape for name, array in arrays.items()}
    count = max(*(shape[0] if shape else 0 for shape in given.values()), 1)
    wanted = {name: (count, *shape) for name, shape in shapes.items()}
    if given != wanted:
        raise JabcError(f"start[{number}] has shapes {given}, but needs {wanted}, draws first.")
    return arrays


def check(prior: Prior, groups: Any, max_components: int) -> list[dict[str, np.ndarray]]:
    if not isinstance(groups, Sequence) or isinstance(groups, str) or not groups:
        raise JabcError(
            "start must be a list with a dict of draws for each mode, or a function of a key that"
            f" returns one, not {groups!r:.60}."
        )
    if len(groups) > max_components:
        raise JabcError(
            f"start has {len(groups)} groups of draws, but max_components is {max_components}."
            " Raise it."
        )
    return [_checked(prior, number, group) for number, group in enumerate(groups)]


@jit
def _encode(prior: Bundle[Prior], params: dict[str, Array]) -> Array:
    return jax.vmap(lambda draw: prior.open().encode(draw, True))(params)


def _coordinates(prior: Prior, groups: list[dict[str, np.ndarray]]) -> list[np.ndarray]:
    params = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    ends = np.cumsum([len(next(iter(group.values()))) for group in groups])
    for site in prior.sites:
        if site.free and site.dtype_kind is int:
            places = np.random.default_rng(0).uniform(0.01, 0.99, params[site.name].shape)
            params[site.name] = np.floor(params[site.name]) + places
    blocks = np.resize(np.arange(ends[-1]), (-(-ends[-1] // _BLOCK), _BLOCK))
    encoded = [
        _encode(bundle(prior), {name: values[rows] for name, values in params.items()})
        for rows in blocks
    ]
    points = np.concatenate([np.asarray(block, float) for block in encoded])[: ends[-1]]
    is_bad = ~np.isfinite(points).all(axis=1)
    for values in params.values():
        is_bad |= ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
    if is_bad.any():
        number = np.searchsorted(ends, np.argmax(is_bad), side="right")
        raise JabcError(f"start[{number}] has draws that are NaN or outside the prior's support.")
    return np.split(points, ends[:-1])


def _factor(points: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """The covariance's Cholesky factor, regularised where the draws do not span the space."""
    dimension, is_fixed = points.shape[1], np.ptp(points, axis=0) == 0
    spread = np.where(is_fixed, fallback, points.std(axis=0))
    standard = (points - points.mean(axis=0)) / spread
    correlation = standard.T @ standard / len(points)
    np.fill_diagonal(correlation, 1)
    num_distinct = len(np.unique(points.sum(axis=1)))
    blur = 1e-12 if num_distinct > 2 * dimension else 0.5 * dimension / (dimension + num_distinct)
    return spread[:, None] * np.linalg.cholesky((1 - blur) * correlation + blur * np.eye(dimension))


def _components(prior: Prior, groups: list[dict[str, np.ndarray]], num_slots: int) -> Mixture:
    clouds, dimension = _coordinates(prior, groups), prior.dimension
    spreads = [np.where(np.ptp(each, axis=0) > 0, each.std(axis=0), np.inf) for each in clouds]
    # For a group in which a coordinate never varies. Too narrow is safer: it still hits the mode.
    narrowest = np.min(spreads, axis=0)
    if np.isinf(narrowest).any():
        raise JabcError(
            "A parameter never varies within any group of start, so its width is unknown. Give"
            " each mode several different draws."
        )
    counts, means = np.zeros(num_slots), np.zeros((num_slots, dimension))
    factors = np.tile(np.eye(dimension), (num_slots, 1, 1))
    for slot, points in enumerate(clouds):
        counts[slot], means[slot] = len(points), points.mean(axis=0)
        factors[slot] = _factor(points, narrowest)
    parts: Any = counts / counts.sum(), means, factors, np.tril(np.linalg.inv(factors))
    return Mixture(*parts)


@jit
def _install(repeats: Repeat, mixtures: Mixture) -> Repeat:
    warm = jnp.ones_like(repeats.temperature)
    return repeats._replace(mixture=mixtures, masses=mixtures.shares, temperature=warm).with_shares(
        False
    )


def install(job: Job, state: State, start: Any) -> State:
    """The state with each repeat's components in place, at temperature one."""
    prior, settings = job.prior, job.settings.open()

    def components(groups: Any) -> Mixture:
        size = settings.max_components
        return _components(prior, check(prior, groups, size), size)

    if callable(start):
        mixtures = [
            components(start(key)) for key in jax.random.split(job.key, settings.num_repeats)
        ]
    else:
        mixtures = [components(start)] * settings.num_repeats
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *mixtures)
    return state._replace(repeats=_install(state.repeats, stacked))


def reopen(
    settings: Settings, state: State, gaps: list[Gap], estimate: Estimate, log_total: float
) -> State:
    """A finished state that adapts again, with a component wherever a repeat has a gap."""
    repeats = jax.tree.map(np.array, state.repeats)
    _, means, factors, inverses = repeats.mixture
    masses = repeats.masses
    for repeat, log_evidence in enumerate(estimate.repeat_log_evidences):
        share = np.exp(np.fmin(float(log_evidence) - log_total, 0))
        masses[repeat] *= max(share, _LEAST_SEED_MASS)
        own = [gap for gap in gaps if gap.log_masses[repeat] > gap.log_masses.max() - 3]
        own.sort(key=lambda gap: -gap.log_masses[repeat])
        # Free slots come first. After them, a gap replaces only a component lighter than itself.
        for slot, gap in zip(np.argsort(masses[repeat], kind="stable"), own, strict=False):
            mass = np.exp(min(gap.log_masses[repeat] - log_total, 0))
            if masses[repeat, slot] < mass:
                upper = np.linalg.qr(gap.factor.T).R
                factor = upper.T * np.sign(np.diag(upper))
                masses[repeat, slot], means[repeat, slot] = max(mass, _LEAST_SEED_MASS), gap.point
                factors[repeat, slot] = factor
                inverses[repeat, slot] = np.tril(np.linalg.inv(factor))
        masses[repeat] /= max(masses[repeat].sum(), 1)
    repeats.has_found[:] = masses.any(axis=1)
    repeats.is_settled[:], repeats.best_divergence[:] = False, np.inf
    repeats.rounds_at_temperature[:] = repeats.rounds_since_best[:] = 0
    repeats = jax.device_put(repeats)
    counts = np.int32(int(state.pending.number) + 1), np.int32(settings.round_size), np.int32(0)
    number, needed, stop_code = jax.device_put(counts)
    return state._replace(
        pending=state.pending._replace(number=number, needed=needed),
        repeats=_install(repeats, repeats.mixture._replace(shares=repeats.masses)),
        is_frozen=jax.device_put(np.False_),
        stop_code=stop_code,
    )
