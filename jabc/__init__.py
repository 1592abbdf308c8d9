"""Bayesian inference from a simulator, in JAX.

The names in `__all__`, and those in the `__all__` of the modules among them, are public and stay.
Everything else is private.
"""

import importlib
from typing import TYPE_CHECKING

from jabc import (
    adjustments,
    distances,
    functional,
    kernels,
    schedules,
    scores,
    stopping,
    summaries,
)
from jabc._util.errors import JabcError, JabcWarning
from jabc.backends.host.pool import WorkerPool
from jabc.backends.host.simulator import HostSimulator
from jabc.core.model import Model
from jabc.core.simulation_table import SimulationTable
from jabc.loading import load
from jabc.neural.api import infer
from jabc.neural.estimator import Estimator
from jabc.neural.training import train
from jabc.results.posterior import Posterior
from jabc.samplers.aais.api import aais
from jabc.samplers.pmc.api import pmc
from jabc.samplers.rejection import rejection
from jabc.samplers.smc.api import mcmc, smc
from jabc.samplers.smooth import smooth_log_likelihood, smooth_rejection, synthetic_log_likelihood
from jabc.tables import Table, read_table
from jabc.workflows.calibrating import calibrate
from jabc.workflows.many import pmc_many
from jabc.workflows.model_choice import compare
from jabc.workflows.simulating import simulate

# Most programs need one of these at most, and they are half of what the package takes to import.
_ON_FIRST_USE = ("ccf", "models", "rv")

if TYPE_CHECKING:
    from jabc import ccf, models, rv
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.{name}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_FIRST_USE})


__version__ = "0.1.0"

__all__ = [
    "Estimator",
    "HostSimulator",
    "JabcError",
    "JabcWarning",
    "Model",
    "Posterior",
    "SimulationTable",
    "Table",
    "WorkerPool",
    "aais",
    "adjustments",
    "calibrate",
    "ccf",
    "compare",
    "distances",
    "functional",
    "infer",
    "kernels",
    "load",
    "mcmc",
    "models",
    "pmc",
    "pmc_many",
    "read_table",
    "rejection",
    "rv",
    "schedules",
    "scores",
    "simulate",
    "smc",
    "smooth_log_likelihood",
    "smooth_rejection",
    "stopping",
    "summaries",
    "synthetic_log_likelihood",
    "train",
]
