"""One planet: `jabc run examples/radial_velocity.py --observed star.tbl`.

The columns are named as in the NASA Exoplanet Archive, and the range of periods suits HD 217107.
Change them for another star, or give a list of ranges for several planets.
"""

import jabc

COLUMNS = ("JD", "Radial_Velocity", "Radial_Velocity_Uncertainty")
PERIOD = (7.0, 7.3)


def build(path):
    table = jabc.read_table(path)
    # Without a header, the order is time, velocity, error.
    time, velocity, error = (table[each] for each in (COLUMNS if any(table.names) else range(3)))
    model = jabc.models.keplerian(time, velocity, error, period=PERIOD)
    return model, model.observed
