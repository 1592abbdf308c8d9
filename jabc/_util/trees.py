"""Pytrees."""

from collections.abc import Callable
from typing import Any

import jax


def opened(tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotations hide the structure's methods from mypy."""
    return jax.tree.flatten(tree, is_leaf)
