"""Schedules choose each generation's tolerance."""

from jabc.schedules._acceptance_curve import AcceptanceCurve
from jabc.schedules._base import Schedule
from jabc.schedules._fixed import Fixed
from jabc.schedules._quantiles import DensityRatio, EffectiveSize, Quantile

__all__ = ["AcceptanceCurve", "DensityRatio", "EffectiveSize", "Fixed", "Quantile", "Schedule"]
