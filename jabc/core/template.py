"""The form of one data set, without a model: its containers, shapes and labels, as plain text.

Tables and estimators keep one, so that data can be matched to them after they have been stored.
"""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util import trees
from jabc._util.errors import JabcError
from jabc.core import labels
from jabc.core.complexes import namespace
from jabc.core.layout import is_plain_list, parts_of
from jabc.core.measure import Arrangement
from jabc.core.observed import as_numbers

# For each axis of a labelled leaf: its name and its labels, either of which may be None.
Axes = list[list[Any]]


def _text(label: Any) -> str:
    # Times that were read from a file differ from computed ones in their last digits.
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def axes_of(table: labels.Table) -> Axes:
    return [
        [axis.name and str(axis.name), None if axis.is_default else [*map(_text, axis.labels)]]
        for axis in table.axes
    ]


def _key(entry: Any) -> str:
    return jax.tree_util.keystr((entry,), simple=True)


def _outline(node: Any) -> Any:
    """JSON for a tree whose leaves are integers. Other containers become named tuples."""
    if node is None or isinstance(node, int):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(each) for each in node]}
    children = jax.tree.leaves_with_path(node, lambda each: each is not node)
    if type(node) is dict and all(isinstance(name, str | int | float) for name in node):
        return {"dict": [[name, _outline(node[name])] for name in sorted(node)]}
    return {"fields": [[_key(path[0]), _outline(child)] for path, child in children]}


def _rebuilt(outline: Any) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, children),) = outline.items()
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_rebuilt, children))
    named = {name: _rebuilt(child) for name, child in children}
    if kind == "dict":
        return named
    return collections.namedtuple("Data", named, rename=True)(*named.values())


def _paths(tree: Any, is_leaf: Any = None) -> dict[str, Any]:
    found = jax.tree.leaves_with_path(tree, is_leaf)
    return {"/".join(map(_key, path)): leaf for path, leaf in found}


class Template(NamedTuple):
    """For each leaf: its shape, whether it is real ("f"), complex or boolean, and any labels."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: str
    axes: tuple[Axes | None, ...]

    @classmethod
    def of(cls, data: Any, role: str, num_leading: int = 0) -> "tuple[Template, list[np.ndarray]]":
        """With the leaves as arrays. The first `num_leading` axes count data sets."""
        data = jax.tree.map(
            lambda part: dict(part.items()) if labels.kind_of(part) == "Dataset" else part,
            data,
            is_leaf=is_plain_list,
        )
        parts, structure = trees.opened(data, is_plain_list)
        if not parts:
            raise JabcError(f"{role} must hold numbers, but is {data!r:.60}.")
        leaves = [np.asarray(as_numbers(role, part)) for part in parts]
        axes = [
            axes_of(labels.Table(p))[num_leading:] if labels.kind_of(p) else None for p in parts
        ]
        shapes = tuple(leaf.shape[num_leading:] for leaf in leaves)
        kinds = "".join(leaf.dtype.kind if leaf.dtype.kind in "bc" else "f" for leaf in leaves)
        return cls(structure, shapes, kinds, tuple(axes)), leaves

    def as_json(self) -> dict[str, Any]:
        return {"outline": _outline(self._numbered), **dict(list(self._asdict().items())[1:])}

    @classmethod
    def from_json(cls, text: Mapping[str, Any]) -> "Template":
        structure = jax.tree.structure(_rebuilt(text["outline"]))
        return cls(structure, tuple(map(tuple, text["shapes"])), text["kinds"], tuple(text["axes"]))

    @property
    def _numbered(self) -> Any:
        return self.structure.unflatten(range(len(self.shapes)))

    @property
    def names(self) -> list[str]:
        return list(_paths(self._numbered))

    @property
    def arrangement(self) -> Arrangement:
        """Of the real numbers: a complex leaf has a further axis of two."""
        shapes = [(*s, 2) if k == "c" else s for s, k in zip(self.shapes, self.kinds, strict=True)]
        booleans = [index for index, kind in enumerate(self.kinds) if kind == "b"]
        return Arrangement(self.structure, tuple(shapes), tuple(booleans))

    def __str__(self) -> str:
        return f"{self.structure.unflatten(self.shapes)!s:.200}"

    def flatten(self, leaves: Sequence[Any]) -> Any:
        """Leaves with one leading axis as a matrix in JAX's precision, in NumPy or JAX."""
        xp, real, columns = namespace(leaves), jnp.result_type(float), []
        for leaf, kind in zip(leaves, self.kinds, strict=True):
            if kind == "c":
                parts = xp.stack([leaf.real, leaf.imag], axis=-1)
                leaf = xp.where(xp.isnan(leaf)[..., None], xp.nan, parts)
            with np.errstate(over="ignore"):
                columns.append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])).astype(real))
        return xp.concatenate(columns, axis=1) if len(columns) > 1 else columns[0]

    def leaves_of(self, data: Any, role: str, num_leading: int = 0) -> list[Any]:
        """Other data in this form, matched by name and label. Missing values become NaN."""
        try:
            parts = parts_of(data, self.structure)
        except (ValueError, TypeError):
            named = _paths(data, is_plain_list)
            if set(named) != set(self.names):
                raise self._mismatch(role, f"is {data!r:.120}", num_leading) from None
            parts = [named[name] for name in self.names]
        leaves = []
        for index, (part, shape) in enumerate(zip(parts, self.shapes, strict=True)):
            axes = self.axes[index]
            if isinstance(part, Mapping) and axes and axes[-1][1]:
                named = {_text(name): each for name, each in part.items()}
                places = _places(list(named), axes[-1][1], role)
                part = [as_numbers(role, list(named.values())[place]) for place in places]
                part = namespace(part).stack(part, axis=-1)
            leaf = as_numbers(role, np.nan if part is None and data is not None else part)
            if axes and labels.kind_of(part):
                leaf = _arranged(leaf, axes_of(labels.Table(part)), axes, role)
            if leaf.shape[num_leading:] != shape or leaf.ndim < num_leading:
                where = f" at {self.names[index]!r}" * (len(parts) > 1)
                raise self._mismatch(role, f"has shape {leaf.shape}{where}", num_leading)
            if leaf.dtype.kind == "c" and self.kinds[index] != "c":
                raise JabcError(f"{role} is complex, but the simulations are real numbers.")
            leaves.append(leaf)
        if len({leaf.shape[:num_leading] for leaf in leaves}) > 1:
            lengths = ", ".join(f"{len(leaf):,}" for leaf in leaves)
            raise JabcError(f"The arrays of {role} differ in length: {lengths}.")
        return leaves

    def taking(self, other: "Template", leaves: list[np.ndarray], role: str) -> list[np.ndarray]:
        """The leaves of a table of another template, in the order of this one's labels."""
        if set(other.names) != set(self.names):
            return self.leaves_of(other.labelled(leaves), role, 1)
        named = dict(zip(other.names, leaves, strict=True))
        own_axes = dict(zip(other.names, other.axes, strict=True))
        for name, axes in zip(self.names, self.axes, strict=True):
            if axes and (theirs := own_axes[name]):
                named[name] = _arranged(named[name], [[None, None], *theirs], axes, role)
        return self.leaves_of(self.structure.unflatten([named[n] for n in self.names]), role, 1)

    def labelled(self, leaves: list[np.ndarray]) -> Any:
        """The tree; but a single leaf with labelled columns becomes a dict of them."""
        if self.names == [""] and (axes := self.axes[0]) and axes[-1][1]:
            return dict(zip(axes[-1][1], np.moveaxis(leaves[0], -1, 0), strict=True))
        return self.structure.unflatten(leaves)

    def _mismatch(self, role: str, found: str, num_leading: int) -> JabcError:
        stacked = ", and lie along a further, first axis" * bool(num_leading)
        return JabcError(
            f"{role} {found}, but each simulation has shape {self}. The data must be arranged in"
            f" the same way{stacked}."
        )


def _places(own: list[str], wanted: list[str], role: str) -> list[int]:
    places = {label: place for place, label in enumerate(own)}
    if len(places) != len(own) or sorted(own) != sorted(wanted):
        raise JabcError(
            f"{role} has the labels {own!s:.120}, but the simulations have {wanted!s:.120}. Give it"
            " the same labels, each once, or use .to_numpy() to match by position."
        )
    return [places[label] for label in wanted]


def _arranged(values: np.ndarray, own: Axes, wanted: Axes, role: str) -> np.ndarray:
    """With its last axes in the order of the wanted names and labels."""
    names, wanted_names = [name for name, _ in own], [name for name, _ in wanted]
    if None not in wanted_names and len(set(wanted_names) & set(names)) == len(wanted):
        order = [place for place, name in enumerate(names) if name not in wanted_names]
        order += map(names.index, wanted_names)
        values, own = values.transpose(order), [own[place] for place in order]
    for axis in range(-min(len(own), len(wanted)), 0):
        found, expected = own[axis][1], wanted[axis][1]
        if found is not None and expected is not None and found != expected:
            values = values.take(_places(found, expected, role), axis)
    return values
