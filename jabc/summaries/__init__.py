"""Summaries that are learned from simulations, for `Model(summary=...)`."""

from jabc.core.learners import Summary
from jabc.samplers.freezing import restore, train
from jabc.summaries._common_space import CommonSpace

__all__ = ["CommonSpace", "Summary", "restore", "train"]
