PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test lint soak bench interop fuzz constraints

# `exec` lets a signal sent to make reach the gateway. Pass flags as ARGS="--workers 2".
run: $(VENV)/.run
	@exec $(BIN)/tidegate serve $(ARGS)

# The tests start some 200 processes. With PYTHONDONTWRITEBYTECODE set, each would compile anew.
# They wait about half the time, so four at once fill two cores. tests/conftest.py has the order.
test: $(VENV)/.test
	@$(BIN)/python -m compileall -q gateway plugins/tidegate_plugins storage
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.test
	$(BIN)/pytest -m soak --timeout 1800 $(ARGS)

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ARGS)

interop: $(VENV)/.test
	$(INSTALL) '.[interop]'
	$(BIN)/pytest -m interop --timeout 600 $(ARGS)

fuzz: $(VENV)/.test
	$(INSTALL) '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

# Pins what is installed now. To upgrade a package, install the new version first.
constraints: $(VENV)/.lint
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "Tidegate needs Python 3.11 or newer: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Tidegate into $(VENV)"
	@$(INSTALL) . && touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]' && touch $@ $(VENV)/.run

$(VENV)/.lint: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test,lint]' && touch $@ $(VENV)/.test $(VENV)/.run
