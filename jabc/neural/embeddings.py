"""What a neural posterior is shown of the data, and which such embeddings suit the data's shape."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jabc._util.errors import JabcError
from jabc.core.complexes import namespace
from jabc.core.measure import Arrangement
from jabc.neural import encoders, statistics
from jabc.numerics import rows
from jabc.numerics.networks.conditional import Encoder, Given
from jabc.numerics.rows import Matrix

MAX_SIZE = 2**20
# Larger data are shown as the means of neighbouring numbers.
_MAX_NUMBERS, _NUM_BINS = 4096, 512
_NUM_GAP_BINS = 16
_NUMBERS_FOR_SCALING = 2e6
# A network with more products for each data set is too slow to try unasked.
_MAX_COST = 10_000_000


def numbers(arrangement: Arrangement, features: Any, most: int = _MAX_NUMBERS) -> Any:
    if arrangement.size <= most or not (views := statistics.grids(arrangement, features)):
        return features
    count = max(min(most, _NUM_BINS) // sum(view.values.shape[1] for view in views), 1)
    parts = [statistics.binned(view, count) for view in views]
    return statistics.as_columns([*parts, statistics.short_leaves(arrangement, features)])


def _statistics(arrangement: Arrangement, features: Any) -> Any:
    # Squares of large values would overflow in single precision.
    wide = features.astype(float) if isinstance(features, np.ndarray) else features
    views = statistics.series(arrangement, wide)
    parts = [part for view in views for part in statistics.describe(view).values()]
    return statistics.as_columns([*parts, statistics.short_leaves(arrangement, features)])


def _patterns(arrangement: Arrangement, features: Any) -> Any:
    views = filter(statistics.has_patterns, statistics.grids(arrangement, features))
    return statistics.as_columns([part for view in views for part in statistics.patterns(view)])


def _gaps(arrangement: Arrangement, features: Any) -> Any:
    """Where in the long leaves the missing values are."""
    views = statistics.grids(arrangement, features)
    counts = [statistics.bins(view.mask.astype(features.dtype), _NUM_GAP_BINS) for view in views]
    return statistics.as_columns([features[:, :0], *counts])


_PARTS = {"numbers": numbers, "statistics": _statistics, "patterns": _patterns, "gaps": _gaps}


class Embedding(NamedTuple):
    """Fixed functions of the flattened data, and perhaps a network beside them.

    Attributes:
        parts: Any of "numbers", "statistics", "patterns" and "gaps".
        network: "set", "series" or "image".
        own: A user's function, in place of all those.
        fill: For data with missing values: what stands in for each input that is missing.
    """

    arrangement: Arrangement
    parts: tuple[str, ...] = ("numbers",)
    network: str | None = None
    own: encoders.Own | None = None
    fill: Any = None

    @property
    def is_trained(self) -> bool:
        return bool(self.network or (self.own and self.own.weights))

    def _part(self, name: str, features: Any) -> Any:
        with np.errstate(all="ignore"):
            found = _PARTS[name](self.arrangement, features)
        limit = float(jnp.finfo(real := jnp.result_type(float)).max)
        return namespace(found).clip(found, -limit, limit).astype(real)

    def with_gaps(self, features: Any) -> Any:
        """The fixed inputs (n, k) of flattened data (n, f), with NaN for what is missing."""
        if self.own is not None:
            return 0 * features[:, :1] if self.own.weights else self.own.outputs(features)
        return statistics.as_columns([self._part(name, features) for name in self.parts])

    def fixed(self, features: Any) -> Any:
        xp, found = namespace(features), self.with_gaps(features)
        is_missing = xp.isnan(found)
        if self.fill is None:
            return xp.where(is_missing, 0, found)
        flags = is_missing[:, np.flatnonzero(self._may_be_missing())].astype(found.dtype)
        return xp.concatenate([xp.where(is_missing, self.fill, found), flags], axis=1)

    def _may_be_missing(self) -> np.ndarray:
        return np.isnan(self.with_gaps(np.full((1, self.arrangement.size), np.nan)))[0]

    def reducible(self) -> np.ndarray | None:
        """Which fixed inputs are statistics, whose means tell all that they have to tell.

        That is not so of plain numbers, nor where the size of a sample varies.
        """
        arrangement = self.arrangement
        if self.own or "numbers" in self.parts or self.fill is not None or arrangement.booleans:
            return None
        sizes = [math.prod(shape) for shape in arrangement.shapes]
        probe = np.where(np.repeat(sizes, sizes) < statistics.SHORTEST, np.nan, 0)
        return ~np.isnan(self.with_gaps(probe[None]))[0]

    def __call__(self, features: Any) -> Given:
        """For a few rows, in NumPy or JAX."""
        return Given(self.fixed(features), features if self.is_trained else None)

    def of_table(self, features: Matrix, known: dict[str, Matrix] | None = None) -> Given:
        """`known` keeps the parts, for other embeddings of the same table."""
        raw, known = features if self.is_trained else None, {} if known is None else known
        if self.own is not None or self.fill is not None:
            return Given(rows.applied(self.fixed, features), raw)
        for name in set(self.parts) - set(known):
            is_plain = name == "numbers" and self.arrangement.size <= _MAX_NUMBERS
            alone = self._replace(parts=(name,)).fixed
            known[name] = features if is_plain else rows.applied(alone, features)
        return Given(rows.joined([known[name] for name in self.parts]), raw)

    def encoder(self, features: Matrix) -> Encoder | None:
        some = features[rows.thinned(features, _NUMBERS_FOR_SCALING, 32)]
        if self.own is not None:
            return self.own.standardising(some) if self.own.weights else None
        return encoders.Builtin.of(self.network, self.arrangement, some) if self.network else None

    def __str__(self) -> str:
        names = ["the given embedding"] if self.own else [*self.parts]
        names += [f"{'an' if self.network == 'image' else 'a'} {self.network} network"] * bool(
            self.network
        )
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def by_name(arrangement: Arrangement) -> dict[str, Embedding]:
    """Those that the data's shape allows."""
    found, blank = {"numbers": Embedding(arrangement)}, np.zeros((1, arrangement.size))
    views = statistics.grids(arrangement, blank)
    if views:
        found["statistics"] = Embedding(arrangement, ("statistics",))
        found["set"] = Embedding(arrangement, ("statistics",), "set")
        parts = ("statistics", "patterns")[: 1 + any(map(statistics.has_patterns, views))]
        found["series"] = Embedding(arrangement, parts, "series")
        if any(len(view.grid) > 1 for view in views):
            found["image"] = Embedding(arrangement, parts, "image")
    return found


def require_size(arrangement: Arrangement) -> None:
    shown = numbers(arrangement, np.zeros((1, arrangement.size))).shape[1]
    if arrangement.size > MAX_SIZE or shown > 2 * _MAX_NUMBERS:
        raise JabcError(
            f"A network can learn from {MAX_SIZE:,} numbers in long arrays, or {2 * _MAX_NUMBERS:,}"
            f" in short ones, and these data have {arrangement.size:,}. Bin or average them."
        )


def candidates(arrangement: Arrangement, wanted: Any = None) -> list[Embedding]:
    """The user's choice; or else all that are worth trying, the simplest first."""
    require_size(arrangement)
    named = by_name(arrangement)
    if callable(wanted):
        return [Embedding(arrangement, (), own=encoders.Own.of(wanted, arrangement))]
    if wanted is not None:
        if not isinstance(wanted, str) or wanted not in named:
            raise JabcError(
                f"For data of shape {', '.join(map(str, arrangement.shapes[:8]))}, embedding must"
                f" be a function or one of {', '.join(map(repr, named))}, not {wanted!r:.60}. Only"
                f" arrays of {statistics.SHORTEST} numbers or more have others than 'numbers'."
            )
        return [named[wanted]]
    if len(named) == 1:
        return [*named.values()]
    fixed = [("numbers",), ("numbers", "statistics"), ("statistics",), named["series"].parts]
    found = [Embedding(arrangement, parts) for parts in dict.fromkeys(fixed)]
    blank = np.zeros((1, arrangement.size))
    points = [view.grid[0] for view in encoders.views("set", arrangement, blank)]
    # Fewer points are learned as well from their numbers.
    if max(points) > 2 * statistics.SHORTEST or math.prod(arrangement.shapes[0]) > max(points):
        for kind in ("set", "image" if "image" in named else "series"):
            if encoders.Builtin([], kind, arrangement).cost <= _MAX_COST:
                found.append(named[kind])
    return found
