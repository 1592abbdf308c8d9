"""Radial velocities of stars with planets."""

from jabc.rv._data import Data
from jabc.rv._kepler import solve_kepler
from jabc.rv._orbit import radial_velocity
from jabc.rv._reader import read

__all__ = ["Data", "radial_velocity", "read", "solve_kepler"]
