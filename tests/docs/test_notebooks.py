"""Each notebook runs in a kernel at its small size, draws a picture, and finds what it says."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
HOLDS_THE_TRUTH = """
for name, (low, high) in posterior.quantile([0.001, 0.999]).items():
    assert low < truth[name] < high, name
"""
# Run as a last cell. The references are the simulated truth, or the notebook's quadrature.
ANSWERS = {
    "counting-planets": """
assert comparison.best == len(orbits)
assert abs(comparison[1].modes()[0].periods[0] - orbits[0][0]) < 0.1
""",
    "fifty-posteriors": """
assert len(posteriors) == 50
scores = (means - true_rates) / np.array([each.std()["rate"] for each in posteriors])
assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5
assert np.corrcoef(means, true_rates)[0, 1] > 0.9
""",
    "first-posterior": HOLDS_THE_TRUTH
    + """
assert posterior.quantile(0.05)["rate"] > observed.mean()
assert posterior.std()["dead_time"] < prior["dead_time"].variance ** 0.5 / 2
""",
    "gradients": """
assert TIMES[slopes.argmin()] == 2
assert abs(slopes - exact_slopes).max() < 0.1 * abs(exact_slopes).max()
""",
    "learned-summaries": """
mean = exact @ grid
sd = (exact @ (grid - mean) ** 2) ** 0.5
assert abs(posteriors["a network"].mean()["centre"] - mean) < sd
assert 0.7 * sd < posteriors["a network"].std()["centre"] < 1.5 * sd
assert posteriors["the mean"].std()["centre"] > 3 * sd
""",
    "numpy-on-a-cluster": HOLDS_THE_TRUTH
    + """
assert posterior.std()["r0"] < prior["r0"].variance ** 0.5 / 4
""",
}


def test_every_notebook_is_valid_and_stored_without_outputs():
    assert [path.stem for path in NOTEBOOKS] == sorted(ANSWERS)
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert not any(
            cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells
        )


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_its_answer(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JABC_QUICK", "1")
    # So that no profile or back end of the user's applies.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(ANSWERS[path.stem]))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 1
