# Each target installs what it needs into $(VENV) the first time.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The tests already run side by side, so more BLAS threads would only get in each other's way.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(1)/bin/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile

.PHONY: demo test test-slow test-oldest lint docs bench

demo: $(VENV)/.has-package
	$(BIN)/funfmc demo out/demo

test: $(VENV)/.has-test
	$(call PYTEST,$(VENV)) -m "not slow"

test-slow: $(VENV)/.has-dev
	$(call PYTEST,$(VENV)) -m slow

test-oldest: $(VENV)/.has-test
	$(BIN)/uv venv --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --python $(VENV)-oldest --resolution lowest-direct --editable ".[test]"
	$(call PYTEST,$(VENV)-oldest) -m "not slow"

lint: $(VENV)/.has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --fail-on-warning --keep-going docs docs/_build/html

bench: $(VENV)/.has-package
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.extraction
	$(BIN)/python -m benchmarks.group_level
	$(BIN)/python -m benchmarks.people_speed
	$(BIN)/python -m benchmarks.dense_maps time

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable ".[$*]"
	touch $@
