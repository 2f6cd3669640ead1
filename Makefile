# BACKEND=tensorflow runs on Sionna 1.2 and BACKEND=torch on Sionna 2.
BACKEND ?= tensorflow
PYTHON ?= python3
# The markers that test-slow selects.
SLOW ?= slow

ifeq ($(filter $(BACKEND),tensorflow torch),)
$(error BACKEND is '$(BACKEND)'; use tensorflow or torch)
endif

VENV := .venv-$(BACKEND)
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint .ci/constraints.txt --editable
# Sionna RT needs LLVM 19. Without it, its one test and its notebook are left out.
export DRJIT_LIBLLVM_PATH ?= $(firstword $(wildcard /usr/lib/*/libLLVM-19.so))
NOTEBOOKS := $(filter-out $(if $(DRJIT_LIBLLVM_PATH),,%/traced_scene.ipynb),$(wildcard notebooks/*.ipynb))
export TF_CPP_MIN_LOG_LEVEL ?= 2

.PHONY: demo test test-slow test-gpu lowest lint docs notebooks

demo: $(VENV)/.installed
	$(BIN)/sionna-diffusion demo

test: $(VENV)/.installed
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m "not slow"

test-slow: $(VENV)/.installed
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m "$(SLOW)"

test-gpu: $(VENV)/.installed
	$(BIN)/python .ci/gpu.py

lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --constraint .ci/lowest.txt ".[tensorflow,test]"
	.venv-lowest/bin/python -m pytest --quiet --numprocesses 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

notebooks: $(VENV)/.installed-dev
	$(BIN)/python .ci/notebooks.py $(NOTEBOOKS)

$(VENV)/.installed: setup.cfg .ci/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) ".[$(BACKEND),test]"
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) ".[$(BACKEND),dev]"
	touch $@
