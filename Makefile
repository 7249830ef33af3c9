# Each target sets up what it needs in its own environment, so Python 3.11 or later and make are enough.
PYTHON ?= python3
VENV ?= .venv
# More requirements for pip, such as a pinned jax.
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

demo: $(VENV)/has-plot
	$(BIN)/jaxopt-online demo

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet --quick

test-all: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet

lint: $(VENV)/has-lint $(VENV)/has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Needs a C compiler, and JAXOPT_ONLINE_DATA: see docs/benchmarks.md.
bench: $(VENV)/has-bench
	for name in speed scaling memory reader thesis optimum path paper devices processes dso_paper frank_wolfe frank_wolfe_rates \
		boltzmann boltzmann_speed dc_penalties; do $(BIN)/python -m bench.$$name || exit; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]' $(PINS)
	touch $@

.PRECIOUS: $(BIN)/pip
