PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -p no:benchmark

# Each sweep of docs/, and the figure of it that they show.
FINDINGS = paper-output/regret paper-state/regret scaling-output/exponent scaling-state/exponent \
	lower-bound/regret query-tradeoff/queries doubling/exponent unstable/decomposition \
	noise-kinds/regret learners-state/exponent rivals/regret trillion/regret \
	trillion-output/log-power unknown-noise/step identify-then-filter/step switching/step

.PHONY: demo test test-slow fuzz fuzz-tracer lint lowest bench bench-check findings

demo: $(VENV)/.base
	$(BIN)/fastkf run paper-output -o results/paper-output.h5
	$(BIN)/fastkf run paper-state -o results/paper-state.h5

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

fuzz: $(VENV)/.dev
	cd tests && $(BIN)/python -m fuzz $(ARGS)

fuzz-tracer: $(VENV)/.dev
	cd tests && $(BIN)/python -m fuzz.programs $(or $(ARGS),0 5000)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The oldest versions that pyproject.toml allows, beside the newest of all that they bring in.
lowest: $(VENV)/.base
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct \
		--requirement pyproject.toml --extra cluster --extra tables
	PYTHONPATH=.:analysis $(VENV)/lowest/bin/python tests/lowest.py

bench: $(VENV)/.bench
	cd tests && $(BIN)/python -m benchmarks $(ARGS)

bench-check: $(VENV)/.dev
	$(BIN)/pytest -q tests/benchmarks --benchmark-columns=median,rounds $(ARGS)

findings: $(VENV)/.base
	set -e; for item in $(FINDINGS); do sweep=$${item%/*}; \
		$(BIN)/fastkf run $$sweep -o results/$$sweep.h5; \
		cp results/$$sweep-report/$${item#*/}.png docs/figures/$$sweep.png; \
	done
	$(BIN)/python docs/rivals.py results
	$(BIN)/fastkf run sample-complexity -o results/sample-complexity.h5
	$(BIN)/python runs/sample_complexity.py results/sample-complexity.h5 \
		docs/figures/sample-complexity.png

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
