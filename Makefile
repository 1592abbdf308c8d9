PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --durations 10

.PHONY: demo test test-all lint benchmark

demo: .venv/plain
	$(BIN)/jabc demo

test: .venv/dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All take many hours. For some: make benchmark ONLY="error_time speed"
benchmark: .venv/dev .venv-peers/ready
	$(BIN)/python -m pip install --quiet exoplanet-core pyccl
	$(BIN)/python benchmarks/everything.py $(ONLY)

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
	.venv-peers/bin/python -m pip install --quiet torch==2.13.0 sbi==0.28.0
	touch $@
