# Every target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder of reference data, and the Python of an environment with PyGRANSO; both are optional.
NSBUNDLE_DATA ?= $(wildcard ../shared/data)
PYGRANSO ?=
# Likewise, of one with dkpy and slycot.
DKPY ?=

.PHONY: demo test test-slow lint docs notebooks bench clean

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/tuning.py

PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test: $(VENV)/.installed-test
	$(PYTEST) $(or $(TESTS),-m "not slow")

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.installed-test
	$(BIN)/python docs/make_reference.py --check
	$(BIN)/python docs/run_examples.py

notebooks: $(VENV)/.installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --inplace --timeout 900 notebooks/*.ipynb

bench: export OPENBLAS_NUM_THREADS = 1
bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.peers $(if $(PYGRANSO),--pygranso $(PYGRANSO))
	$(BIN)/python -m benchmarks.standard
	$(BIN)/python -m benchmarks.plain
	$(BIN)/python -m benchmarks.nested
	$(BIN)/python -m benchmarks.constrained
	$(BIN)/python -m benchmarks.layers
	$(BIN)/python -m benchmarks.specialists
	$(BIN)/python -m benchmarks.trust
	$(BIN)/python -m benchmarks.first_calls
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.edits
	$(BIN)/python -m benchmarks.diagrams
	$(BIN)/python -m benchmarks.measured
	$(BIN)/python -m benchmarks.robust $(if $(DKPY),--dkpy $(DKPY))
ifneq ($(NSBUNDLE_DATA),)
	$(BIN)/python -m benchmarks.nist $(NSBUNDLE_DATA)
	$(BIN)/python -m benchmarks.norms $(NSBUNDLE_DATA) --parts slicot speed
	$(BIN)/python -m benchmarks.tuning $(NSBUNDLE_DATA) speed
else
	@echo "Set NSBUNDLE_DATA to the folder of reference data for NIST's fits and the control benchmarks."
endif

clean:
	rm -rf $(VENV)
