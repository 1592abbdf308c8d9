"""The arrangement of a data set, and other data brought into it: by label, where both have them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jabc._util import trees
from jabc._util.errors import JabcError
from jabc.core import labels
from jabc.core.labels import Table, kind_of


def is_plain_list(node: Any) -> bool:
    """Lists of numbers stand for arrays. Tuples, dicts and lists of arrays are containers."""
    if not isinstance(node, list):
        return False
    if not all(np.isscalar(leaf) or labels.is_absent(leaf) for leaf in jax.tree.leaves(node)):
        return False
    try:
        return labels.numbers(node).dtype != object
    except ValueError:
        return False


def parts_of(data: Any, structure: Any) -> list[Any]:
    """`structure.flatten_up_to(data)`, where a labelled object can stand for a dict."""
    try:
        return structure.flatten_up_to(data)
    except (ValueError, TypeError):
        root = structure.unflatten(range(structure.num_leaves))
        top = trees.opened(root, lambda node: node is not root)[1]
        pairs = zip(top.flatten_up_to(labels.by_name(data)), structure.children(), strict=True)
        return [part for child, own in pairs for part in parts_of(child, own)]


class Layout:
    """Set by one data set, which `origin` names for messages. `plain` is that set, as arrays."""

    def __init__(self, data: Any, origin: str, role: str = "simulator") -> None:
        self.origin, self._role = origin, role
        self._parts, self._outer = trees.opened(data, is_leaf=is_plain_list)
        self.has_labels = any(map(kind_of, self._parts))
        opened = [dict(p.items()) if kind_of(p) == "Dataset" else p for p in self._parts]
        leaves, self.structure = trees.opened(self._outer.unflatten(opened), is_leaf=is_plain_list)
        if not leaves:
            raise JabcError(f"{origin.capitalize()} must hold numbers, but is {data!r}.")
        self._tables = [Table(leaf) if kind_of(leaf) else None for leaf in leaves]
        values = [t.values if t else leaf for t, leaf in zip(self._tables, leaves, strict=True)]
        self.plain = self.structure.unflatten(values)
        self.shapes = tuple(map(np.shape, values))
        # By leaf: the labels of the first result, where this layout has none to match them to.
        self._first_labels: dict[int, list[list[Any]]] = {}

    @classmethod
    def of_observed(cls, observed: Any) -> "Layout":
        """To JAX, None is an empty container. Within the data it marks a missing value."""
        marked = jax.tree.map(
            lambda leaf: np.nan if leaf is None and observed is not None else leaf,
            observed,
            is_leaf=lambda node: node is None or is_plain_list(node),
        )
        return cls(marked, "observed")

    @classmethod
    def of_block(cls, block: Any, origin: str) -> "Layout":
        def first(leaf: Any) -> Any:
            if kind_of(leaf):
                return labels.first_draw(leaf)
            return np.asarray(leaf)[0] if np.ndim(leaf) else leaf

        return cls(jax.tree.map(first, block, is_leaf=is_plain_list), origin)

    @property
    def columns(self) -> list[Any]:
        """For each leaf, the names of its columns if it is a frame."""
        return [t.axes[1].labels if t and t.kind == "DataFrame" else None for t in self._tables]

    def labelled(self, plain: Any) -> Any:
        """Arrays that are arranged as `plain` is, under this layout's labels."""
        pairs = zip(self._tables, self.structure.flatten_up_to(plain), strict=True)
        opened = self.structure.unflatten([t.like(leaf) if t else leaf for t, leaf in pairs])
        parts = zip(self._parts, self._outer.flatten_up_to(opened), strict=True)
        return self._outer.unflatten(
            [own.copy(False, new) if kind_of(own) == "Dataset" else new for own, new in parts]
        )

    def arrays(self, result: Any, leading: tuple[int, ...] = ()) -> list[np.ndarray]:
        """The leaves of one call's result. A block has `leading` before each shape."""
        try:
            parts = parts_of(result, self.structure)
            leaves = [self._array(index, part, len(leading)) for index, part in enumerate(parts)]
        except (ValueError, TypeError):
            raise self._mismatch(result, leading) from None
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != leading + shape or leaf.dtype.kind not in "biufc":
                raise self._mismatch(result, leading)
        return leaves

    def _array(self, index: int, part: Any, extra: int) -> np.ndarray:
        if type(part) is np.ndarray or isinstance(part, float):
            return np.asarray(part)
        if part is None:
            # Within a data set it is a missing value. Alone, it is a forgotten return.
            return np.asarray(np.nan if self.structure.num_nodes > 1 else None)
        pattern, role = self._tables[index], f"The {self._role}'s result"
        if isinstance(part, Mapping) and pattern is not None:
            entries = labels.named_entries(part, pattern, role, self.origin)
            inner = Table(pattern.source.iloc[:, 0]) if pattern.kind == "DataFrame" else None
            columns = [
                Table(each).arranged_as(inner, role, self.origin)
                if inner and kind_of(each) in ("Series", "DataArray")
                else labels.numbers(each)
                for each in entries
            ]
            return np.stack(columns, axis=-1)
        if kind_of(part) in (None, "Dataset"):
            return labels.numbers(part)
        table = Table(part)
        # A place that this layout has no label for must at least mean the same in every result.
        found = table.unmatched_labels(pattern, extra)
        if self._first_labels.setdefault(index, found) != found:
            raise JabcError(
                f"{role} changes its labels between calls, and {self.origin} has none to match"
                " them to. Give both the same labels (for counts, by .reindex(labels,"
                " fill_value=0)), or return .to_numpy() to match by position."
            )
        return table.arranged_as(pattern, role, self.origin) if pattern else table.values

    def _mismatch(self, result: Any, leading: tuple[int, ...]) -> JabcError:
        def shape_of(leaf: Any) -> Any:
            if kind_of(leaf):
                return labels.outline(leaf)
            return np.shape(leaf) if np.asarray(leaf).dtype.kind in "biufc" else type(leaf).__name__

        found = jax.tree.map(shape_of, result, is_leaf=is_plain_list)
        is_text = isinstance(found, str | None) and not kind_of(result)
        returned = f"{result!r:.60}" if is_text else f"shape {found!s:.200}"
        block = f" A block needs a leading axis of {leading[0]:,} draws too." if leading else ""
        cure = "It must return numbers, arranged as the raw observed data are; jabc applies the"
        cure = f"{cure} summary" if self._role == "simulator" else "It must always have one shape"
        return JabcError(
            f"The {self._role} returned {returned}, but {self.origin} has shape"
            f" {self.structure.unflatten(self.shapes)}.{block} {cure}."
        )
