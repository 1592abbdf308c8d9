"""Predators and prey: `jabc run examples/lotka_volterra.py --observed counts.csv`.

The table has the columns of Toni et al. (2009): t, x_prey and y_predator. The simulator has no
noise, so the run closes in on the best fit; `--tolerance 4.3` gives that paper's posterior.
"""

import numpy as np

import jabc


def build(path):
    table = jabc.read_table(path)
    counts = np.column_stack([table["x_prey"], table["y_predator"]])
    return jabc.models.lotka_volterra(times=table["t"]), counts
