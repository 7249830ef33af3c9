# Each target sets up what it needs in its own environment, so Python 3.11 or later and make are enough.
PYTHON ?= python3
VENV ?= .venv
# More requirements for pip, such as a pinned jax.
PINS ?=
BIN := $(VENV)/bin

PYTHON_312 ?= python3.12
COLAB_VENV ?= .venv-colab

# For the benchmarks: a Python that cyanure, adelie and glmnet have wheels for, and jax for this machine's GPUs.
PYTHON_311 ?= $(shell python3.11 -c 'import sys; print(sys.executable)' 2>/dev/null)
GPU_PINS := $(if $(shell nvidia-smi --list-gpus 2>/dev/null),'jax[cuda12]')

.PHONY: demo test test-all lint docs wheel notebooks colab bench bench-quick

demo: $(VENV)/has-plot
	$(BIN)/jaxopt-online demo

test: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet -m 'not slow'

test-all: $(VENV)/has-test
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet

lint: $(VENV)/has-lint $(VENV)/has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, the reference and the notebooks, in build/site.
docs: $(VENV)/has-docs
	$(BIN)/python -m docs.build

wheel: | $(BIN)/pip
	rm -f dist/*.whl
	$(BIN)/pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .

# Stores the notebooks' outputs. ONLY names some of them, here and for `colab`.
notebooks: $(VENV)/has-test
	$(BIN)/python -m notebooks.run $(ONLY)

# "Run all" on Colab's versions. The environment is made anew, since the first cell upgrades it.
colab: wheel
	$(PYTHON_312) -m venv --clear $(COLAB_VENV)
	$(COLAB_VENV)/bin/pip install --quiet --disable-pip-version-check --requirement notebooks/colab.txt
	$(COLAB_VENV)/bin/python -m notebooks.run --wheel dist/*.whl $(ONLY)
	$(COLAB_VENV)/bin/pip check

# Both need a C compiler. ONLY names some of the benchmarks; see docs/benchmarks.md.
bench: PINS += $(GPU_PINS)
bench bench-quick: export CUDA_PLUGIN := $(abspath $(VENV))/cuda
bench: $(VENV)/has-bench $(VENV)/cuda/has-cuda $(if $(PYTHON_311),$(VENV)/cyanure/has-cyanure $(VENV)/peers/has-peers $(VENV)/oldest/has-jax)
	$(if $(PYTHON_311),OLDEST_PYTHON=$(VENV)/oldest/bin/python CYANURE_PYTHON=$(VENV)/cyanure/bin/python PEERS_PYTHON=$(VENV)/peers/bin/python,@echo "No Python 3.11, so no cyanure, adelie, glmnet or oldest jax";) $(BIN)/python -m bench $(ONLY)

bench-quick: $(VENV)/has-bench $(VENV)/cuda/has-cuda
	$(BIN)/python -m bench --quick $(ONLY)

# Enough to compile for a GPU where there is none. It is kept apart, or every process would look for one.
# It has a jax of its own, since the plugin may lag behind the newest.
$(VENV)/cuda/has-cuda: $(VENV)/has-bench
	rm -rf $(@D)
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --target $(@D) \
		"jax-cuda12-plugin<=$$version" nvidia-cuda-nvcc-cu12
	version=$$(sed -n 's/^Version: //p' $(@D)/jax_cuda12_plugin-*/METADATA) && \
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --target $(@D) \
		jax==$$version jaxlib==$$version jax-cuda12-pjrt==$$version
	touch $@

$(VENV)/cyanure/has-cyanure: | $(BIN)/pip
	$(PYTHON_311) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check cyanure
	touch $@

$(VENV)/peers/has-peers: | $(BIN)/pip
	$(PYTHON_311) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check adelie python-glmnet scikit-learn
	touch $@

$(VENV)/oldest/has-jax: | $(BIN)/pip
	$(PYTHON_311) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --editable . 'jax==0.10.*' scikit-learn vowpalwabbit
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]' $(PINS)
	touch $@

.PRECIOUS: $(BIN)/pip
