PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup
# Most of the tests' time is compilation, which these flags nearly halve. test-all runs without them.
QUICK_COMPILER := --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1

# The install writes no bytecode, so each module's first import must.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install run test test-all lint benchmark

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,datasets,cluster,arviz]'
	$(BIN)/python -c 'import tsm_jax.cli.commands'
	touch $@

run: $(INSTALLED)
	$(BIN)/tsm demo --out results/demo --overwrite

test: $(INSTALLED)
	XLA_FLAGS='$(QUICK_COMPILER)' $(PYTEST) -m 'not slow'

test-all: $(INSTALLED)
	$(PYTEST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks
