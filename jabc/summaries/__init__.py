"""Summaries that are learned from simulations, for `Model(summary=...)`."""

from jabc.core.learners import Summary
from jabc.samplers.freezing import restore, train

__all__ = ["Summary", "restore", "train"]
