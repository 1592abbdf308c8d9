"""One planet: `jabc run examples/radial_velocity.py --observed star.tbl`.

The table's first columns are time in days, velocity, and its error. The range of periods suits
HD 217107; change it for another star, or give a list of ranges for several planets.
"""

import jabc

PERIOD = (7.0, 7.3)


def build(path):
    table = jabc.read_table(path)
    model = jabc.models.keplerian(table[0], table[1], table[2], period=PERIOD)
    return model, model.observed
