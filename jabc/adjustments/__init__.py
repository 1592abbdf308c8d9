"""Corrections for the tolerance that a run leaves, for `pmc(adjust=...)` and `rejection`."""

from jabc.adjustments._density import Density
from jabc.adjustments._linear import Linear
from jabc.core.learners import Adjustment

__all__ = ["Adjustment", "Density", "Linear"]
