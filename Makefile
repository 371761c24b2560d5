PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := pytest --numprocesses 2 --dist worksteal $(TESTS)
KERNELS := torchamp/_kernels/recipe.py $(wildcard torchamp/_kernels/csrc/*)

.PHONY: demo docs test test-slow test-rounding lint test-newest test-oldest

demo: .venv/.runtime
	$(BIN)/torchamp demo

docs: .venv/.dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs site

test: .venv/.dev
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(BIN)/$(PYTEST) -m slow

# The kernels follow torch's choice of instructions.
test-rounding: .venv/.dev
	ATEN_CPU_CAPABILITY=avx2 MKL_ENABLE_INSTRUCTIONS=AVX2 $(BIN)/$(PYTEST) -m "not slow"
	ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE $(BIN)/$(PYTEST) -m "not slow"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Each of these two has an environment of its own, which takes several GB.
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade torch torchvision deepinv ptwt --editable '.[dev]'
	.venv-newest/bin/$(PYTEST)

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[A-Za-z][^" ]*>=[0-9.]+' pyproject.toml | \
		sed -E 's/"|\[.*\]//g; s/>=/==/; /setuptools/d' > .venv-oldest/floors.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/floors.txt --editable '.[data,peers,test]'
	.venv-oldest/bin/$(PYTEST)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "torchamp needs Python 3.11 or later: make PYTHON=python3.11 ..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt setup.py $(KERNELS) | $(BIN)/python
	@echo "Installing torchamp and PyTorch into .venv. This takes a few minutes, once."
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: .venv/.runtime
	@echo "Installing the tools for development into .venv."
	$(INSTALL) --editable '.[dev]'
	@touch $@
