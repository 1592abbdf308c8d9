PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/plain
	$(BIN)/jabc demo

test: .venv/dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/dev .venv-peers/ready
	$(BIN)/python -m pip install --quiet exoplanet-core pyccl
	for name in accuracy proposals speed throughput kepler host scale kills \
			evidence planets planets_check planets_speed \
			conjugate smc mixtures stellar_masses day_care samplers \
			sbibm summaries common_space lensing line_profiles activity; do \
		$(BIN)/python benchmarks/$$name.py || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

# The peers have their own environment, so that they constrain none of our versions.
.venv-peers/ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet elfi==0.8.8 pyabc==0.13.0 dynesty==3.2.0 numba
	touch $@
