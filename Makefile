PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
all_tests = OPENBLAS_NUM_THREADS=1 $(1)/bin/python -m pytest -n auto --maxprocesses 4 --dist loadgroup
# Most of the tests' time is compilation, which these flags nearly halve. test-all runs without them.
# XLA aborts on a flag that it does not know, so the environment $(1) is asked for the first.
ASK_FLAG := from tsm_jax.cli.startup import quick_compiler_flag as flag; print(flag())
quick_tests = XLA_FLAGS="$$($(1)/bin/python -c '$(ASK_FLAG)') --xla_backend_optimization_level=1" \
	$(call all_tests,$(1)) -m 'not slow' $(TESTS)

# The install writes no bytecode, so each module's first import must.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install run test test-all lint docs tutorials benchmark gpu-check gpu-report
.PHONY: install-lowest install-newest test-lowest test-newest

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev,datasets,cluster,arviz]'
	$(BIN)/python -c 'import tsm_jax.cli.commands'
	touch $@

run: $(INSTALLED)
	$(BIN)/tsm demo --out results/demo --overwrite

test: $(INSTALLED)
	$(call quick_tests,.venv)

test-all: $(INSTALLED)
	$(call all_tests,.venv) $(TESTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/python -m mkdocs build

tutorials: $(INSTALLED)
	$(BIN)/python -m tools.tutorials $(TUTORIALS)

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks

gpu-check: $(INSTALLED)
	$(BIN)/python -m benchmarks.gpu $(GPU_CHECK)

gpu-report: $(INSTALLED)
	$(BIN)/python -m benchmarks.gpu_report $(GPU_REPORT)

# The ends of the supported range. Each install resolves afresh, so neither can go stale.
LOWEST ?= .venv-lowest
NEWEST ?= .venv-newest
LOWEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.15
RESOLVE = $</bin/uv pip install --quiet --python $< --upgrade --editable '.[test,docs,datasets,cluster,arviz]'

$(LOWEST):
	$(LOWEST_PYTHON) -m venv $@

$(NEWEST):
	$(NEWEST_PYTHON) -m venv $@

install-lowest: $(LOWEST)
	$</bin/python -m pip install --quiet uv
	$(RESOLVE) --resolution lowest-direct

install-newest: $(NEWEST)
	$</bin/python -m pip install --quiet uv
	$(RESOLVE) --resolution highest

test-lowest: install-lowest
	$(call quick_tests,$(LOWEST))

test-newest: install-newest
	$(call quick_tests,$(NEWEST))
