"""What importing the package does."""

import subprocess
import sys


def test_import_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jabc
assert "jabc.rv" not in sys.modules and set(jabc.__all__) <= set(dir(jabc))
assert not hasattr(jabc, "planets")
from jabc import *
assert jabc.rv.fit is rv.fit
assert {name: jax.config.values[name] for name in before} == before
heavy = {"astropy", "matplotlib", "xarray", "arviz", "dask", "typer"} & set(sys.modules)
assert not heavy, heavy
# Starting a back end would also keep jax.distributed from being initialised afterwards.
jax.config.update("jax_num_cpu_devices", 3)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
