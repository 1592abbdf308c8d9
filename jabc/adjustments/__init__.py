"""Corrections for the tolerance that a run leaves, for `pmc(adjust=...)` and `rejection`."""

from jabc.core.learners import Adjustment

__all__ = ["Adjustment"]
