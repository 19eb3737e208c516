# Every target sets up what it needs in a virtual environment. `make help` lists them.

PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
VENV ?= .venv
PYTEST_ARGS ?=
TEST_WORKERS ?= 2

BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/python" -m pip install --quiet
KERNELS := $(wildcard $(foreach end,pyx pxd pxi h,$(addprefix dbcd_sklearn/kernels/,*.$(end) */*.$(end))))
# The environment's own mpirun must come before any other.
RUN := PATH="$(BIN):$$PATH"
# A file's tests stay on one worker, because many of them share a launch of mpirun.
PYTEST := -m pytest --numprocesses $(TEST_WORKERS) --dist loadfile $(PYTEST_ARGS)

.PHONY: help build demo test lint docs test-install test-bounds test-asan test-serial test-oldest \
	fuzz clean
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-13s %s\n", $$1, $$2}' Makefile

build: $(VENV)/.kernels ## Install the package in editable mode and compile what has changed

demo: build ## Fit a Lasso and a LinearSVC; print time, gap and score
	@$(RUN) python examples/demo.py

test: build $(VENV)/.group-test ## Run every test, those under mpirun included
	$(RUN) python $(PYTEST)

lint: build $(VENV)/.group-lint ## Run ruff, cython-lint and mypy
	$(RUN) ruff check .
	$(RUN) cython-lint $(filter-out %.h,$(KERNELS))
	$(RUN) mypy

docs: build $(VENV)/.group-docs ## Build the manual in docs/_build/html
	$(RUN) sphinx-build -W --keep-going -q docs docs/_build/html

test-install: $(VENV)/.group-release ## Install a wheel, an sdist and a git URL, and use each
	$(RUN) tools/test_install.sh

test-bounds: build $(VENV)/.group-test ## Run the tests with Cython's bounds checks on
	$(RUN) tools/test_build.sh bounds $(PYTEST)

test-asan: build $(VENV)/.group-test ## Run the tests under AddressSanitizer
	$(RUN) tools/test_build.sh asan $(PYTEST)

test-serial: build $(VENV)/.group-test ## Build with a compiler that has no OpenMP, and use the result
	$(RUN) tools/test_build.sh serial tools/smoke_test.py --serial --mpi

test-oldest: ## Run the tests on OLDEST_PYTHON with the oldest dependencies allowed
	tools/test_oldest.sh "$(OLDEST_PYTHON)" $(PYTEST_ARGS)

fuzz: build ## Fuzz the svmlight reader under AddressSanitizer
	$(RUN) tools/test_build.sh asan tools/fuzz_svmlight.py

clean: ## Remove what was built, but keep the virtual environment
	rm -rf build dist docs/_build dbcd_sklearn/kernels/*.so dbcd_sklearn/kernels/*/*.so $(VENV)/.kernels

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(PIP) "pip>=25.1"
	@touch $@

$(VENV)/.group-%: pyproject.toml | $(VENV)/.created
	$(PIP) --group $*
	@touch $@

$(VENV)/.package: $(VENV)/.group-build
	@echo "Installing the dependencies and compiling the kernels."
	$(PIP) --no-build-isolation --editable .
	@touch $@ $(VENV)/.kernels

# The recipe above has compiled already; this one is for later edits.
$(VENV)/.kernels: setup.py $(KERNELS) | $(VENV)/.package
	@if [ ! -e $@ ] || [ -n "$$(find $^ -newer $@)" ]; then \
		"$(BIN)/python" setup.py --quiet build_ext --inplace && touch $@; \
	fi
