"""Predators and prey: `jabc run examples/lotka_volterra.py --observed counts.csv`.

The table's columns are time, prey and predators, as in Toni et al. (2009). The simulator has no
noise, so the run closes in on the best fit; `--tolerance 4.3` gives that paper's posterior.
"""

import numpy as np

import jabc


def build(path):
    table = jabc.read_table(path)
    return jabc.models.lotka_volterra(times=table[0]), np.column_stack([table[1], table[2]])
