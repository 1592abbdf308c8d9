"""Leaving the observed data's missing values out of both sides of a comparison.

Both sides always pass through one function, so the result is an ABC posterior given the values that
are present. The function is tried on made-up data only to find a way that wastes none of them:

    dropped   If the values' order does not matter to it, it gets a shorter array.
    blank     If it copes with NaN, it gets NaN in the gaps.
    filled    If the gaps only add a term to it, both sides get the same values there, which cancel.
"""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jabc._util import trees
from jabc._util.errors import JabcError
from jabc.compilation.bundle import traced_fields
from jabc.core import complexes
from jabc.core.complexes import is_own, namespace
from jabc.core.gaps import Gaps, PerSet, attempt, fills_of, select, varied
from jabc.core.model import CheckedDistance, whole

Function = Callable[[Any], Any]
# From a function and an example of its argument, the function to call on made-up data.
Prepare = Callable[[Function, Any], Function]

_NUM_PROBES = 4
# Of a value's size: more than float32's rounding, and less than a real difference.
_ROUNDING = 3e-5


def _is_ragged(missing: np.ndarray) -> bool:
    """Whether some row of some data set is only partly missing."""
    rows = missing.reshape(*missing.shape[:2], -1)
    return missing.ndim < 2 or bool(np.any(rows.any(axis=2) != rows.all(axis=2)))


class _Shortening(NamedTuple):
    """Drops whole rows, or else flattens. For each leaf, `orders` has the present ones first."""

    orders: Any
    is_flat: tuple[bool, ...]
    # Each distinct set of the leaves' lengths, and which of them a data set has.
    lengths: tuple[tuple[int, ...], ...]
    choice: Any

    @classmethod
    def of(cls, missing: list[np.ndarray]) -> "_Shortening":
        is_flat = tuple(bool(each.any()) and _is_ragged(each) for each in missing)
        rows = [
            each.reshape(len(each), -1, 1) if flat or each.ndim < 2 else each
            for each, flat in zip(missing, is_flat, strict=True)
        ]
        gone = [each.any(axis=tuple(range(2, each.ndim))) for each in rows]
        orders = [np.argsort(g, kind="stable").astype(np.int32) if g.any() else None for g in gone]
        counts = np.column_stack([np.sum(~each, axis=1) for each in gone])
        lengths, choice = np.unique(counts, axis=0, return_inverse=True)
        choices = PerSet(choice.ravel().astype(np.int32))
        return cls(PerSet(orders), is_flat, tuple(map(tuple, lengths.tolist())), choices)

    def shortened(self, data: Any, lengths: tuple[int, ...]) -> Any:
        leaves, structure = trees.opened(data)
        for i, order in enumerate(self.orders):
            if order is not None:
                leaf = namespace(leaves[i], order).asarray(leaves[i])
                leaves[i] = (leaf.ravel() if self.is_flat[i] else leaf)[order[: lengths[i]]]
        return structure.unflatten(leaves)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Dropped:
    function: Function
    shortening: _Shortening

    def __call__(self, data: Any) -> Any:
        def branch(lengths: tuple[int, ...], data: Any) -> Any:
            return self.function(self.shortening.shortened(data, lengths))

        branches = [functools.partial(branch, each) for each in self.shortening.lengths]
        if len(branches) == 1:
            return branches[0](data)
        return jax.lax.switch(self.shortening.choice, branches, data)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Overwritten:
    function: Function
    gaps: Gaps
    is_blank: bool

    def __call__(self, data: Any) -> Any:
        return self.function(self.gaps.filled(data, np.nan if self.is_blank else None))


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) + 0.0


def _agree(first: np.ndarray, second: np.ndarray, size: Any) -> np.ndarray:
    return (np.abs(first - second) <= _ROUNDING * size) | ~(
        np.isfinite(first) | np.isfinite(second)
    )


def _size(results: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(results), np.abs(results), 0).max(axis=0)


def _varies(results: np.ndarray) -> Any:
    return ~_agree(results, results[0], _size(results)).all(axis=0)


def _probe(example: Any, missing: list[np.ndarray], seed: int) -> Any:
    """Whole numbers in an array or a column without gaps may be flags or codes, and so are kept."""
    leaves, structure = trees.opened(example)
    for i, (new, gone) in enumerate(zip(varied(leaves, seed), missing, strict=True)):
        old = np.asarray(leaves[i])
        is_code = ~gone.any(axis=0) & (old == np.round(old + 0.0))
        is_kept = is_code.all(axis=0) if old.ndim == 2 else is_code.all()
        leaves[i] = np.where(is_kept, old, new)
    return structure.unflatten(leaves)


class _Trial:
    """Tries the three ways. Each gives a function and its entries that only gaps decide."""

    def __init__(
        self, role: str, function: Function, example: Any, gaps: Gaps, prepare: Prepare
    ) -> None:
        self._role, self._function, self._example, self._gaps = role, function, example, gaps
        self._num_shuffles, self._is_sorting = 0, False
        self._call = prepare(function, example)
        self._missing: list[np.ndarray] = gaps.missing.arrays
        self._probes = [_probe(example, self._missing, seed) for seed in range(_NUM_PROBES)]
        stacked = np.hstack([each.reshape(len(each), -1) for each in self._missing])
        _, firsts, inverse = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
        self._patterns = [select(gaps, index) for index in firsts]
        self._inverse = inverse.ravel()

    def _results(self, change: Function) -> np.ndarray:
        return np.array([_flat(self._call(change(probe))) for probe in self._probes])

    def _shuffled(self, shortening: _Shortening, data: Any) -> Any:
        leaves, structure = trees.opened(data)
        for i, missing in enumerate(self._missing):
            if missing.any():
                rows = np.ravel(leaves[i]) if shortening.is_flat[i] else leaves[i]
                # Arrays with the same gaps may be paired, and so move together.
                seed = zlib.crc32(shortening.orders.arrays[i].tobytes())
                order = np.random.default_rng([seed, self._num_shuffles]).permutation(len(rows))
                leaves[i] = rows[np.roll(order, int(np.all(np.diff(order) > 0)))]
        self._num_shuffles += 1
        return structure.unflatten(leaves)

    def dropped(self) -> tuple[Function, None] | None:
        shortening = _Shortening.of(self._missing)
        plain = self._results(whole)
        shuffled = self._results(functools.partial(self._shuffled, shortening))
        if not (_agree(plain, shuffled, _size(plain)).all() and _varies(plain).any()):
            return None
        lengths = [sum(each) for each in shortening.lengths]
        sizes = set()
        for choice in {int(np.argmin(lengths)), int(np.argmax(lengths))}:
            own = select(shortening, np.argmax(shortening.choice.arrays == choice))
            result = _flat(self._call(own.shortened(self._example, shortening.lengths[choice])))
            if len(lengths) == 1 and not np.isfinite(result).all():
                return None
            sizes.add(result.size)
        # As from a sort: with NaN in the gaps it has one shape, and blanks at its end.
        self._is_sorting = len(sizes) > 1
        return None if self._is_sorting else (_Dropped(self._function, shortening), None)

    def _with_fills(self, gaps: Gaps) -> list[np.ndarray]:
        other = Gaps(gaps.missing, fills_of(varied(self._example, _NUM_PROBES), self._missing))
        if self._role == "distance":
            other = Gaps(other.missing, other.fill[: len(other.fill) // 2] * 2)
        return [self._results(each.filled) for each in (gaps, other)]

    def blank(self) -> tuple[Function, np.ndarray] | None:
        blanks = []
        for gaps in self._patterns:
            results = self._results(functools.partial(gaps.filled, value=np.nan))
            is_blank = ~np.isfinite(results).any(axis=0)
            first, second = map(_varies, self._with_fills(gaps))
            # An entry that NaN has cut off from the values that are present.
            is_wasted = np.where(is_blank, first | second, first & second & ~_varies(results))
            is_lost = is_blank.any() if self._role == "distance" else is_blank.all()
            if is_lost or (is_wasted.any() and not self._is_sorting):
                return None
            blanks.append(is_blank)
        return _Overwritten(self._function, self._gaps, True), np.array(blanks)[self._inverse]

    def filled(self) -> tuple[Function, np.ndarray] | None:
        blanks = []
        for gaps in self._patterns:
            first, second = self._with_fills(gaps)
            terms, size = first - second, np.maximum(_size(first), _size(second))
            if not (_agree(terms, terms[0], size).all() and _varies(first).any()):
                return None
            is_constant = ~_varies(first) & ~_varies(second)
            blanks.append(is_constant & ~(np.abs(terms[0]) <= _ROUNDING * size))
        return _Overwritten(self._function, self._gaps, False), np.array(blanks)[self._inverse]

    def best(self) -> tuple[Function, np.ndarray | None]:
        for way in (self.dropped, self.blank, self.filled):
            if found := attempt(way):
                return found
        raise JabcError(
            f"The observed data have missing values, and the {self._role} cannot leave them out."
            " It gets NaN in their places, in the simulated data too: write it with nanmean,"
            " nanstd, nansum and the like, or skip those places."
        )


@traced_fields
@dataclass(frozen=True, eq=False)
class _Shortened:
    """A summary without its blank entries. A leaf with no others is left out."""

    summary: Function
    shortening: _Shortening

    def __call__(self, data: Any) -> Any:
        short = self.shortening.shortened(self.summary(data), self.shortening.lengths[0])
        return jax.tree.map(lambda leaf: leaf if np.size(leaf) else None, short)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Zeroed:
    """For data sets that must share a shape: zero on both sides adds nothing to a distance."""

    summary: Function
    blanks: Gaps

    def __call__(self, data: Any) -> Any:
        zeros = [None if each is None else np.zeros((), each.dtype) for each in self.blanks.fill]
        return self.blanks._replace(fill=zeros).filled(self.summary(data))


@traced_fields
@dataclass(frozen=True, eq=False)
class _OnPair:
    distance: Callable[[Any, Any], Any]

    def __call__(self, pair: Any) -> Any:
        return self.distance(*pair)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Restoring:
    """A user's distance, for summaries whose blank entries were taken out of `example`."""

    on_pair: Function
    example: Any
    shortening: _Shortening | None

    def __call__(self, *pair: Any) -> Any:
        return self.on_pair(tuple(map(self._restored, pair)))

    def _restored(self, summary: Any) -> Any:
        if self.shortening is None:
            return summary
        full, structure = trees.opened(self.example)
        for i, part in enumerate(structure.flatten_up_to(summary)):
            if (order := self.shortening.orders[i]) is None:
                full[i] = part
            elif part is not None:
                xp = namespace(part, order)
                rows = xp.minimum(xp.argsort(order), len(part) - 1)
                full[i] = xp.asarray(part)[rows].reshape(np.shape(full[i]))
        return structure.unflatten(full)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Masking:
    """A distance between samples, which is told the rows that count."""

    distance: Any
    mask: Any

    def __call__(self, *pair: Any) -> Any:
        return self.distance(*((complexes.as_real(sample), self.mask) for sample in pair))


def _is_masked_sample(leaves: list[Any], summary: Any) -> bool:
    is_pair = isinstance(summary, tuple) and len(summary) == len(leaves) == 2
    return is_pair and leaves[1].dtype == bool and leaves[0].shape[:1] == leaves[1].shape != ()


def leave_out(
    summary: Function, gaps: Gaps, example: Any, prepare: Prepare
) -> tuple[Function, Callable[[Any], Any]]:
    """The summary without the gaps, and what makes a distance fit for it."""
    count = len(gaps.missing.arrays[0])
    if summary is whole:
        blank: Any = np.hstack([each.reshape(count, -1) for each in gaps.missing.arrays])
        result = example
    else:
        summary, blank = _Trial("summary", original := summary, example, gaps, prepare).best()
        if blank is None or not blank.any():
            return summary, whole
        result = prepare(original, example)(example)
    leaves, structure = trees.opened(result)
    leaves = [np.nan_to_num(leaf) for leaf in map(np.asarray, leaves)]
    parts = np.split(blank, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    missing = [part.reshape(count, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    is_ragged = missing[0].any() and _is_ragged(missing[0])
    if (has_mask := _is_masked_sample(leaves, result)) and not is_ragged:
        missing[1] = missing[1] | missing[0].reshape(*missing[1].shape, -1).any(axis=2)
    result = structure.unflatten(leaves)
    blanks = Gaps(PerSet(missing), fills_of(result, missing))
    shortening = _Shortening.of(missing) if count == 1 else None

    def adapt(distance: Any) -> Any:
        if isinstance(distance, CheckedDistance):
            if is_ragged:
                raise JabcError(
                    f"{type(distance).__name__} compares whole points, and some observed ones lack"
                    " a coordinate. Set those rows to NaN throughout, to leave them out."
                )
            if shortening is None and not has_mask:
                is_gone = missing[0].reshape(*missing[0].shape[:2], -1).any(axis=2)
                return _Masking(distance, PerSet(~is_gone))
        if is_own(distance):
            return distance
        both = Gaps(PerSet(missing * 2), blanks.fill * 2)
        trial = _Trial("distance", _OnPair(distance), (result, result), both, prepare)
        return _Restoring(trial.best()[0], result, shortening)

    return _Zeroed(summary, blanks) if shortening is None else _Shortened(
        summary, shortening
    ), adapt
