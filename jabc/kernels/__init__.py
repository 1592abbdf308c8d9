"""Kernels turn one generation's particles into the next generation's proposal."""

from jabc.kernels._base import Kernel
from jabc.kernels._perturbation import Gaussian, LocalCovariance, Uniform
from jabc.kernels._student import StudentMixture

__all__ = ["Gaussian", "Kernel", "LocalCovariance", "StudentMixture", "Uniform"]
