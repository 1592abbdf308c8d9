import pytest

from jabc.neural import estimators, recipe, refining


@pytest.fixture
def brief_training(monkeypatch):
    """One network takes all the steps, as it does at a large budget."""
    for module in (estimators, refining):
        monkeypatch.setattr(module, "FINAL_STEPS", 500)
        monkeypatch.setattr(module, "ROUGH_STEPS", 250)
    for name in ("STEPS", "_FIRST_STEPS", "_STEPS_FOR_GAPS"):
        monkeypatch.setattr(recipe, name, 1200)
