"""The manual's examples run and find what they say, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from counts import poisson_probability
from scipy import stats
from support import assert_moments

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(blocks):
        namespace = {}
        exec("".join(blocks), namespace)
        return namespace

    return run


def test_readme(run):
    found = run(examples("README.md"))
    exact = float(found["observed"].sum()) / 25.01
    assert found["posterior"].mean()["mu"] == pytest.approx(exact, abs=4 * 0.2 / 1000**0.5)


@pytest.mark.slow
def test_the_models_translated_from_pyabc_and_elfi(run):
    ours = [block for block in examples("docs/from-pyabc-and-elfi.md") if "import jabc" in block]
    assert len(ours) == 3
    for block in ours:
        posterior = run(block)["posterior"]
        # Under the flat prior: the noise of a mean of 25, plus a uniform one within the tolerance.
        sd = np.hypot(1 / 5, stats.uniform(0, 2 * posterior.tolerance).std())
        assert posterior.tolerance < 0.2
        assert_moments(posterior, "mu", 1.0, sd)


@pytest.mark.slow
def test_gradients(run):
    found = run(examples("docs/gradients.md"))
    # A chain of 1,000 has an ESS of over 250, and an sd of 0.75.
    assert found["chain"].get_samples()["mu"].mean() == pytest.approx(4 / 9, abs=0.2)
    assert found["params"]["mu"] == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found["slopes"], [4 / 9, 20 / 27], rtol=0.05)


@pytest.mark.slow
def test_many_data_sets(run):
    found = run(examples("docs/many-data-sets.md"))
    # The posterior is symmetric about the datum, with an sd of 0.71 and few particles in its wings.
    np.testing.assert_allclose(found["means"], found["observed"], atol=0.15)
    assert len(found["results"].weights) == 4
    assert_moments(found["fits"][0], "mu", 1.0, 0.1 / 2**0.5, bias=0.1)
    assert_moments(found["fits"][1], "mu", 2.0, 0.5, bias=0.1)


@pytest.mark.slow
def test_observed_data(run):
    found = run(examples("docs/data.md"))
    for name in ("labelled", "gappy"):
        assert_moments(found[name], "mu", 1.5, 0.5, bias=0.1)


def test_simulation_tables(run):
    table = run(examples("docs/simulation-tables.md"))["table"]
    assert table.data.shape == (7000, 3)
    assert stats.kstest(table.data[:, 0] - table.parameters["mu"], "norm").pvalue > 1e-4


@pytest.mark.slow
def test_estimators(run):
    found = run(examples("docs/estimators.md"))
    assert_moments(found["posterior"], "mu", 0.75, 0.5, bias=0.08)
    assert_moments(found["gappy"], "mu", 1.0, 3**-0.5, bias=0.1)
    np.testing.assert_allclose(found["draws"]["mu"].mean(axis=1), [0.75, -0.05], atol=0.1)


@pytest.mark.slow
def test_calibration(run):
    assert run(examples("docs/calibration.md"))["calibration"].passed


@pytest.mark.slow
def test_model_choice(run):
    found = run(examples("docs/model-choice.md"))["choice"].probabilities["poisson"]
    assert found == pytest.approx(poisson_probability([0, 1, 1, 2, 0, 1, 1, 0]), abs=0.03)


@pytest.mark.slow
def test_priors(run):
    posterior = run(examples("docs/priors.md"))["posterior"]
    assert_moments(posterior, "a", 2 / 3, 18**-0.5)
    assert_moments(posterior, "b", 1 / 3, 18**-0.5)


def test_line_profiles(run):
    found = run(examples("docs/line-profiles.md"))
    assert found["fits"].sn_gamma[0] > 0 < found["fits"].bis_span[0]
    assert abs(found["redrawn"].sn_median[0]) < 4 * found["redrawn"].sn_median_error[0]


def test_activity(run):
    found = run(examples("docs/activity.md"))
    assert len(found["data"]) == 80
    assert found["correction"].coefficients["sn_gamma"] < 0


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken
