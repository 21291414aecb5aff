PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Passed to pytest; "-n0" runs in one process.
TEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test lint bench

demo: $(VENV)/.has-core
	$(BIN)/bayesdyn demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q $(TEST_OPTIONS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
