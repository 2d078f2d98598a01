# Each target sets up what it needs in .venv. `make test TORCH=torch` takes the newest torch.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint setup

demo: .venv/.plot
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: .venv/.dev

.venv/.torch:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	touch $@

.venv/.plot .venv/.dev: .venv/.%: pyproject.toml .venv/.torch
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
