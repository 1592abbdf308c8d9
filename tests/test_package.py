"""The package as a whole: what importing it does, and the examples in its docs."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jabc
from jabc.rv import _kepler, _orbit
from jabc.samplers import api

ROOT = Path(__file__).parents[1]


def test_import_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jabc
assert {name: jax.config.values[name] for name in before} == before
heavy = {"astropy", "matplotlib", "xarray", "arviz", "dask", "typer"} & set(sys.modules)
assert not heavy, heavy
# Starting a back end would also keep jax.distributed from being initialised afterwards.
jax.config.update("jax_num_cpu_devices", 3)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("module", [api, jabc.functional, jabc.scores, _kepler, _orbit])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


def test_readme_example():
    namespace = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1],
        namespace,
    )
    exact = float(namespace["observed"].sum()) / 25.01
    assert namespace["posterior"].mean()["mu"] == pytest.approx(exact, abs=4 * 0.2 / 1000**0.5)
