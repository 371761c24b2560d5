PYTHON ?= python3
DEVICE ?= cuda
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := pytest --numprocesses 2 --dist worksteal $(TESTS)
KERNELS := torchamp/_kernels/recipe.py $(wildcard torchamp/_kernels/csrc/*)

.PHONY: demo docs test test-slow test-rounding test-triton check-gpu lint test-newest test-oldest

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

# Triton takes 1 GB, so these tests are skipped until it is installed.
test-triton: .venv/.dev
	$(INSTALL) triton
	$(BIN)/$(PYTEST) tests/gpu/test_triton.py

# The report holds the tests' output even if they fail, and then the speed table.
check-gpu: .venv/.dev
	mkdir -p gpu-report
	-$(BIN)/pytest tests/gpu tests/test_recover.py -k $(DEVICE) --tb short > gpu-report/tests.txt 2>&1
	-$(BIN)/torchamp benchmark speed --device $(DEVICE) --output gpu-report $(SIZES) 2>> gpu-report/tests.txt
	{ echo '```'; cat gpu-report/tests.txt; echo '```'; cat gpu-report/speed.md; } > gpu-report/report.md
	@echo "Please send us gpu-report/report.md."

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
