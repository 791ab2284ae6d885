PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check
MKDOCS := NO_MKDOCS_2_WARNING=1 PATH="$(BIN):$$PATH" "$(BIN)/mkdocs"
MPI_TESTS := tests/parallel tests/cli/test_doctor.py

.PHONY: run check test test-cluster test-packaging lint docs read-docs bench accuracy clean

run: $(VENV)/.run  ## estimate the diamonds' mean price on two ranks
	"$(BIN)/mpiexec" -n 2 "$(BIN)/mpi-impute" estimate tests/data/diamonds_masked.csv.gz --response price

check: lint  ## the linters and the quick tier of tests, in about a minute
	"$(BIN)/python" -m pytest -q --quick -n auto --maxprocesses 4

test: lint  ## the checks, and the tests that need neither root nor new environments
	"$(BIN)/python" -m pytest -q -n auto --maxprocesses 4

test-cluster: $(VENV)/.dev  ## as root on Debian: a private SLURM, Open MPI, and two hosts
	tests/cluster/install.sh
	shellcheck jobs/* tests/cluster/*.sh .ci/run
	"$(BIN)/python" -m pytest -q tests/cluster
	tests/cluster/on_open_mpi.sh "$(BIN)/python" -m pytest -q $(MPI_TESTS)

test-packaging: $(VENV)/.dev  ## new environments: each way of installing, and old and new versions
	"$(BIN)/python" -m pytest -q -n 2 --dist loadfile tests/packaging

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: $(VENV)/.docs  ## the manual, in build/site; a broken link is an error
	$(MKDOCS) build

read-docs: $(VENV)/.docs  ## serve the manual on this machine
	$(MKDOCS) serve

bench: $(VENV)/.bench  ## speed and memory, against the rivals; under half an hour
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m benchmarks speed

accuracy: $(VENV)/.bench  ## error and coverage on known designs; under half an hour
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m benchmarks accuracy

clean:
	rm -rf $(VENV) build dist out .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(VENV)/.run: pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv $(VENV)
	$(PIP) -e ".[mpich,formats]"
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.run
	$(PIP) -e ".[$*]"
	touch $@
