"""Stellar line profiles: cross-correlation functions, and their position, width and asymmetry."""

from jabc.ccf._bootstrap import bootstrap
from jabc.ccf._correlate import correlate
from jabc.ccf._fit import fit
from jabc.ccf._fits import Fits
from jabc.ccf._profile import Profile
from jabc.ccf._read import read

__all__ = [
    "Fits",
    "Profile",
    "bootstrap",
    "correlate",
    "fit",
    "read",
]
