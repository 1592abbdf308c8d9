"""Stops end a run. Combine them with `|`: the first that is met ends it."""

from jabc.stopping._base import Stop
from jabc.stopping._convergence import Collapsed, Stable
from jabc.stopping._limits import AcceptanceRate, Generations, Seconds, Simulations, Tolerance
from jabc.stopping._marginals import Hellinger, PriorRatio

__all__ = [
    "AcceptanceRate",
    "Collapsed",
    "Generations",
    "Hellinger",
    "PriorRatio",
    "Seconds",
    "Simulations",
    "Stable",
    "Stop",
    "Tolerance",
]
