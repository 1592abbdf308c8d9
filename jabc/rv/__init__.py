"""Radial velocities of stars with planets."""

from jabc.rv._comparison import Comparison
from jabc.rv._data import Data
from jabc.rv._fit import compare, fit
from jabc.rv._kepler import solve_kepler
from jabc.rv._orbit import radial_velocity
from jabc.rv._priors import Priors, QuasiPeriodic, log_uniform
from jabc.rv._reader import read
from jabc.rv._result import Fit

__all__ = [
    "Comparison",
    "Data",
    "Fit",
    "Priors",
    "QuasiPeriodic",
    "compare",
    "fit",
    "log_uniform",
    "radial_velocity",
    "read",
    "solve_kepler",
]
