# Each target sets up what it needs: in .venv, .venv-oldest or .venv-newest.
PYTHON ?= python3
TORCH ?= torch==2.13.0
PYTEST_ARGS ?= -n 2 --dist worksteal
BIN := .venv/bin

# The first of these versions that runs, from PATH or from pyenv. A pyenv shim may exist and not run.
find_python = $(shell for version in $(1); do \
	for python in python$$version "$$(pyenv prefix $$version 2>/dev/null)/bin/python$$version"; do \
		"$$python" -c "" 2>/dev/null && echo "$$python" && exit; \
	done; \
done)
OLDEST_PYTHON ?= $(call find_python,3.10)
NEWEST_PYTHON ?= $(call find_python,3.13 3.12 3.11 3.10)

.PHONY: demo docs test test-all test-oldest test-newest lint setup

demo: .venv/.plot
	$(BIN)/python examples/demo.py

docs: .venv/.docs
	$(BIN)/python -m mkdocs build --strict

test: .venv/.dev
	$(BIN)/python -m pytest -m "not slow" $(PYTEST_ARGS)

test-all: .venv/.dev
	$(BIN)/python -m pytest $(PYTEST_ARGS)

test-oldest: .venv-oldest/.test
	.venv-oldest/bin/python -m pytest $(PYTEST_ARGS)

# Upgrades on every run, so that it stays the newest.
test-newest: .venv-newest/pyvenv.cfg
	.venv-newest/bin/python -m pip install --quiet --upgrade torch numba numpy --editable ".[test]"
	.venv-newest/bin/python -m pytest $(PYTEST_ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: .venv/.dev

.venv/.torch:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	touch $@

.venv/.plot .venv/.docs .venv/.dev: .venv/.%: pyproject.toml .venv/.torch
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-oldest/pyvenv.cfg:
	$(if $(OLDEST_PYTHON),,$(error Found no Python 3.10. Name one: make test-oldest OLDEST_PYTHON=/path/to/python3.10))
	"$(OLDEST_PYTHON)" -m venv .venv-oldest

.venv-oldest/.test: pyproject.toml .ci/oldest.txt .venv-oldest/pyvenv.cfg
	.venv-oldest/bin/python -m pip install --quiet --requirement .ci/oldest.txt --editable ".[test]"
	touch $@

.venv-newest/pyvenv.cfg:
	$(if $(NEWEST_PYTHON),,$(error Found no Python from 3.10 to 3.13. Name one: make test-newest NEWEST_PYTHON=/path/to/python))
	"$(NEWEST_PYTHON)" -m venv .venv-newest
