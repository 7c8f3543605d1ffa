# The interpreter of .python-version if it is installed, and otherwise python3.
PREFERRED_PYTHON := python$(shell cat .python-version)
PYTHON ?= $(shell $(PREFERRED_PYTHON) -c '' 2>/dev/null && echo $(PREFERRED_PYTHON) || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin

CHECK_VERSION := -c 'import sys; sys.version_info >= (3, 14) or sys.exit(sys.executable + " is older than Python 3.14. \
	Delete $(VENV) if it exists, and pass PYTHON=INTERPRETER (with pyenv, set PYENV_VERSION).")'
PIP_INSTALL := -m pip install --quiet --only-binary :all:
# Before version 25.3, pip applies PIP_CONSTRAINT to the build backend too. Later ones read PIP_BUILD_CONSTRAINT.
PINNED := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q

# An existing environment is never replaced, so it must not silently take the place of an explicit PYTHON.
ifneq ($(origin PYTHON),file)
ifneq ($(wildcard $(BIN)/python),)
ifneq ($(shell $(PYTHON) --version),$(shell $(BIN)/python --version))
$(error $(VENV) has $(shell $(BIN)/python --version), not that of PYTHON=$(PYTHON). Delete it, or pass VENV=DIRECTORY)
endif
endif
endif

FAST_TESTS := pymoo_bio nevergrad_bio problems tests/core tests/test_stored_identities.py \
	tests/problem_suites/test_problems.py tests/blackbox/test_table_import.py \
	--ignore tests/core/swarms/test_papers.py --ignore tests/core/test_archive.py --ignore tests/core/test_polish.py

.PHONY: compare constraints coverage docs lint test test-browser test-fast test-readme

compare: $(VENV)/installed
	$(BIN)/bio-bench compare --algorithms Menagerie,SDARO,EpsilonCDOA,DE,CMAES --problems engineering \
		--budget 4000 --runs 5 --out studies/first-look

docs: $(VENV)/installed-docs
	rm -rf build/manual build/site
	$(BIN)/python docs/site/sources.py build/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/manual/.cache build/manual build/site
	@echo "Open build/site/index.html"

test: lint
	$(BIN)/python -m compileall -q pymoo_bio nevergrad_bio problems benchmarks  # for the tests' many processes
	$(PYTEST) -n 2 --dist worksteal

test-fast: $(VENV)/installed-test
	$(PYTEST) -n 2 --dist worksteal $(FAST_TESTS)

coverage: $(VENV)/installed-test
	$(PYTEST) -n 2 --dist worksteal --cov --cov-report term --cov-report html:build/coverage

test-readme: $(VENV)/installed-test
	$(PYTEST) tests/test_docs.py -k README

test-browser: $(VENV)/installed-test docs
	$(PINNED) $(BIN)/python $(PIP_INSTALL) playwright iohinspector
	$(PYTEST) -m browser

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Resolves the latest releases in an empty environment. hatchling and editables build the editable install.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/python $(PIP_INSTALL) --editable ".[test,docs]" hatchling editables
	build/constraints/bin/python -m pip list --format freeze --exclude-editable --exclude pip > build/constraints.txt
	mv build/constraints.txt constraints.txt
	rm -rf build/constraints

$(BIN)/python:
	@$(PYTHON) $(CHECK_VERSION)
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	@$(BIN)/python $(CHECK_VERSION)
	$(BIN)/python $(PIP_INSTALL) --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@$(BIN)/python $(CHECK_VERSION)
	$(PINNED) $(BIN)/python $(PIP_INSTALL) --editable ".[$*]"
	touch $@
