PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Passed to pytest; "-n0" runs in one process.
TEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test lint docs bench

demo: $(VENV)/.has-core
	$(BIN)/bayesdyn demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q $(TEST_OPTIONS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/doctrees . build/site

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter core,$*),,[$*])"
	touch $@
