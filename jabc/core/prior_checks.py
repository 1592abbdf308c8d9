"""What only draws can tell of a prior: whether its densities match them, and what share of them
meets its constraints.

The random numbers are fixed, so a prior always gets the same answers, and these are remembered.
"""

import collections
import math
import threading
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.arguments import standard_promotion
from jabc._util.errors import JabcError
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import sites
from jabc.core.sites import Factors, Site, Survey
from jabc.numerics import bridge

# Each draw of a constrained prior takes one over this many attempts.
SMALLEST_SHARE = 1e-3
# The share is counted until its log is this precise, or the draws are spent.
_SHARE_ERROR, _MAX_SHARE_DRAWS = 1e-3, 2**22
_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS_PER_CALL = 2**15, 2**11, 2**19
# A density may depend on earlier parameters, so each round of its test has other values of those.
# One failure is let pass, since an extreme value may ask more of the floats than they can give.
_NUM_ROUNDS, _FAILURES_THAT_CONVINCE = 4, 2
# Half of the error in a probability that is put down to rounding.
_SLACK = 0.005
# Draws that span fewer floats than this are too coarse to have a density.
_FEWEST_FLOATS = 1024
_MAX_SHARE_WITHOUT_DENSITY = 0.25
_MAX_REMEMBERED = 256


class Share(NamedTuple):
    """The log of the probability that a draw meets the constraints, and its standard error."""

    log: float
    error: float


_remembered: collections.OrderedDict[Hashable, Share | None] = collections.OrderedDict()
_lock = threading.Lock()


def examine(source: Any, survey: Survey, constants: list[Any]) -> Share | None:
    """Raise if the prior is unsound. `constants` are the arrays that its function closes over."""
    if not (survey.unproven or survey.factor_names):
        return None
    bundled = source if isinstance(source, Bundle) else bundle(source)
    if any(isinstance(each, jax.core.Tracer) for each in (*bundled.numbers, *constants)):
        if survey.factor_names:
            raise JabcError(
                "A prior with a constraint is normalised by counting draws, so its numbers cannot"
                " be traced. Build the model outside jit, vmap and grad."
            )
        return None
    has_float64 = jnp.result_type(float) == jnp.float64
    key = bundled.fingerprint, survey, has_float64
    with _lock:
        if key in _remembered:
            return _remembered[key]
    # In a thread, since the caller may be under `jit`, where no result would have a value.
    with ThreadPoolExecutor(1) as pool, sites.naming_the_cause():
        share = pool.submit(_examine, bundled, survey, has_float64).result()
    with _lock:
        _remembered[key] = share
        if len(_remembered) > _MAX_REMEMBERED:
            _remembered.popitem(last=False)
    return share


def _examine(source: Bundle, survey: Survey, has_float64: bool) -> Share | None:
    with jax.enable_x64(has_float64), standard_promotion(), np.errstate(all="ignore"):
        by_name = {site.name: site for site in survey.sites}
        for name, cure in survey.unproven:
            if fault := _fault(source, by_name[name]):
                raise JabcError(f"The prior of {name!r} {fault}. {cure}")
        return _share(source, survey) if survey.factor_names else None


def _batch_size(dimension: int) -> int:
    return min(max(_NUMBERS_PER_CALL // dimension, _FEWEST_DRAWS), _MOST_DRAWS)


def _keys(number: Array, size: int, count: int = 1) -> Array:
    key = jax.random.key(0, impl="threefry2x32")
    return streams.keys(streams.derive(key, number), jnp.arange(size, dtype=jnp.int32), count)


def _draw_each(key: Array) -> sites.Visitor:
    drawn: list[str] = []

    def visit(name: str, distribution: Any) -> Array:
        drawn.append(name)
        return distribution.sample(streams.derive(key, len(drawn)))

    return visit


def _count(size: int, source: Bundle, number: Array) -> tuple[Array, Array]:
    """How many draws meet every constraint, and whether each factor varies among those."""

    def draw(key: Array) -> tuple[Array, list[Array]]:
        factors: Factors = []
        sites.walk(source, _draw_each(key), factors)
        return sites.are_met(factors), [value.sum() for _, value in factors]

    are_met, values = jax.vmap(draw)(_keys(number, size)[0])
    table = jnp.stack(values)
    highest = jnp.where(are_met, table, -jnp.inf).max(axis=1)
    lowest = jnp.where(are_met, table, jnp.inf).min(axis=1)
    return are_met.sum(), highest > lowest


_count_compiled = jit(_count, static_argnums=0)


def _share(source: Bundle, survey: Survey) -> Share:
    size = _batch_size(sum(len(site.free) for site in survey.sites))
    hits, draws, error = 0, 0, math.inf
    while error > _SHARE_ERROR and draws < _MAX_SHARE_DRAWS:
        found, varies = map(np.asarray, _count_compiled(size, source, np.int32(draws // size)))
        if varies.any():
            raise JabcError(
                f"The prior's factor {survey.factor_names[varies.argmax()]!r} weighs draws"
                " unequally, so they would not follow its density. A factor can only be a"
                " constraint, jnp.where(condition, 0, -jnp.inf); put a soft one in a distribution,"
                " such as dist.Normal(a, 0.1) for a parameter near a."
            )
        hits, draws = hits + int(found), draws + size
        error = math.sqrt(1 / hits - 1 / draws) if hits else math.inf
        if hits + 5 * math.sqrt(hits + 1) < SMALLEST_SHARE * draws:
            break
    if hits < SMALLEST_SHARE * draws:
        raise JabcError(
            f"Only {hits:,} of {draws:,} draws meet the prior's constraints"
            f" {list(survey.factor_names)}, and one in {1 / SMALLEST_SHARE:,.0f} must. Check the"
            " conditions, narrow the priors, or build the constraint into them: draw b from"
            " dist.Uniform(0, a), say, or draw a gap and derive b in numpyro.deterministic."
        )
    return Share(math.log(hits / draws), error)


class _Probe(NamedTuple):
    """Fresh draws of one site, and the terms of its log density at some given coordinates."""

    values: Any
    coordinates: Any
    is_inside: Any
    log_prob: Any
    log_jacobian: Any


def _probe(site: Site, source: Bundle, number: Array, points: Array) -> _Probe:
    """The earlier parameters are held at one draw."""
    found, draw_other = [], _draw_each(_keys(-1 - number, 1)[0, 0])

    def visit(name: str, distribution: Any) -> Array:
        def probe(keys: Array, point: Array) -> _Probe:
            value = placed = jnp.asarray(distribution.sample(keys[0]), float)
            if site.dtype_kind is int:
                placed = sites.in_cell(keys[1], value)
            position = sites.encode(site, distribution, placed, True)
            # `encode` forgives a continuous draw that was rounded across a bound.
            is_inside = ~jnp.isnan(position).any()
            if site.dtype_kind is int:
                is_inside &= jnp.all(value % 1 == 0)
            terms = sites.decode(site, distribution, point, True)[1:]
            return _Probe(value.ravel(), position, is_inside, *terms)

        if name == site.name:
            found.append(jax.vmap(probe, (1, 0))(_keys(number, len(points), 2), points))
        return draw_other(name, distribution)

    sites.walk(source, visit)
    return found[0]


_probe_compiled = jit(_probe, static_argnums=0)


def _fault(source: Bundle, site: Site) -> str | None:
    faults = []
    for number in range(_NUM_ROUNDS):
        if fault := _fault_in_round(source, site, number):
            faults.append(fault)
        if len(faults) == _FAILURES_THAT_CONVINCE:
            return fault
    return None


def _fault_in_round(source: Bundle, site: Site, number: int) -> str | None:
    real, size = jnp.result_type(float), _batch_size(len(site.free))

    def probe(points: np.ndarray) -> _Probe:
        found = _probe_compiled(site, source, np.int32(number), points.astype(real))
        return _Probe(*(np.asarray(each, float) for each in found))

    drawn = probe(np.zeros((size, len(site.free))))
    # NaN may come from an earlier parameter that a constraint excludes. If not, a run reports it.
    if np.isnan(drawn.values).any():
        return None
    if not drawn.is_inside.all():
        return "makes draws outside its own support"
    low, high = np.quantile(drawn.values, [0.002, 0.998], axis=0, method="lower")
    is_coarse = high - low < _FEWEST_FLOATS * np.finfo(real).eps * np.abs(high)
    if site.dtype_kind is float and np.any(is_coarse & (high > low)):
        return None
    own = probe(drawn.coordinates)
    # The samplers know that no density describes the draws which are rounded onto a bound.
    is_piled = ~np.isfinite(own.log_jacobian)
    is_usable = ~is_piled & np.isfinite(own.log_prob)
    if np.mean(~is_piled & ~is_usable) > _MAX_SHARE_WITHOUT_DENSITY:
        return "has no finite density at its own draws"
    # The reference is fitted to other draws than those that it judges.
    fitted, judged = slice(size // 4), slice(size // 4, None)
    if is_usable[fitted].sum() < _FEWEST_DRAWS // 8:
        return None
    reference = bridge.Reference.of(drawn.coordinates[fitted][is_usable[fitted]])
    points = reference.sample(np.random.default_rng(number), size).astype(real).astype(float)
    sides = [
        bridge.Side(at[judged], (of.log_prob + of.log_jacobian - reference.log_prob(at))[judged])
        for at, of in ((drawn.coordinates, own), (points, probe(points)))
    ]
    # Beside a pile, the floats are coarse too.
    if bridge.disagree(sides[0], sides[1], _SLACK + is_piled.mean() / 8):
        return "has a density that does not match its draws"
    return None
