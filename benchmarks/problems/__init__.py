"""The gauntlet's problems, each with an exact answer that owes nothing to jabc."""

import dataclasses
import importlib

import numpy as np

ABC = ("pmc", "smc")
SIMULATING = (*ABC, "infer")
FAMILIES = ("summaries", "priors", "inputs", "likelihoods", "learned")
# These were written after the checks, without sight of them, so no check was designed for them.
FAMILIES += ("held_out", "held_out_likelihoods")

_known = {}


@dataclasses.dataclass(frozen=True)
class Case:
    """`mean` and `sd` are the exact posterior's, with the parameters flattened in order.

    For `aais`, `model` is the prior and `observed` the log-likelihood. `shares` holds pairs of a
    test on the particles and the exact probability that it is true.
    """

    model: object
    observed: object
    mean: object
    sd: object
    log_evidence: float | None = None
    shares: tuple = ()
    # A budget, for a problem that would otherwise take too long.
    options: dict = dataclasses.field(default_factory=dict)


def problem(*samplers):
    """Registers a function that returns a `Case`, to be run by these samplers."""

    def register(build):
        assert build.__name__ not in _known
        _known[build.__name__] = build, samplers
        return build

    return register


def problems():
    """Each problem's function and samplers, by name."""
    for family in FAMILIES:
        importlib.import_module(f"{__name__}.{family}")
    return _known


def on_grid(log_density, *axes):
    """The means and sds of an unnormalised density, on a grid with evenly spaced axes."""
    points = np.meshgrid(*axes, indexing="ij", sparse=True)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(*points), nan=-np.inf, neginf=-np.inf)
    masses = np.broadcast_to(np.exp(logs - logs.max()), [len(axis) for axis in axes])
    masses = masses / masses.sum()
    means = np.array([np.sum(masses * each) for each in points])
    squares = [
        np.sum(masses * (each - mean) ** 2) for each, mean in zip(points, means, strict=True)
    ]
    return means, np.sqrt(squares)


def linear_normal(matrix, noise, observed, prior_sd):
    """The means and sds of θ ~ N(0, prior_sd), given observed = matrix θ + N(0, noise)."""
    scaled = np.asarray(matrix, float) / np.reshape(noise, (-1, 1))
    prior = np.diag(np.broadcast_to(prior_sd, scaled.shape[1]) ** -2.0)
    covariance = np.linalg.inv(scaled.T @ scaled + prior)
    return covariance @ scaled.T @ (np.asarray(observed) / noise), np.sqrt(np.diag(covariance))
