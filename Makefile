PYTHON ?= python3
# Windows keeps the programs of a virtual environment in Scripts. Recipes look once the environment is made.
BIN = $$(test -d .venv/Scripts && echo .venv/Scripts || echo .venv/bin)
export PATH := $(abspath .venv/bin):$(abspath .venv/Scripts):$(PATH)

.PHONY: demo test lint bench regression

demo: .venv/.run
	$(BIN)/kktgen demo

test: .venv/.test
	$(BIN)/pytest -n auto

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/layout.py

bench: .venv/.bench
	$(BIN)/python -m benchmarks

regression: .venv/.run
	$(BIN)/python -m benchmarks check

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.lint .venv/.bench: .venv/.%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
