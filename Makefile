PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check

.PHONY: run test lint bench accuracy clean

run: $(VENV)/.run  ## estimate the diamonds' mean price on two ranks
	"$(BIN)/mpiexec" -n 2 "$(BIN)/mpi-impute" estimate tests/data/diamonds_masked.csv.gz --response price

test: lint  ## the checks, and every test that needs no root
	"$(BIN)/python" -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/.dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

bench: $(VENV)/.bench  ## speed and memory, against the rivals
	PATH="$(BIN):$$PATH" "$(BIN)/python" benchmarks/run.py

accuracy: $(VENV)/.bench  ## error and coverage on known designs
	PATH="$(BIN):$$PATH" "$(BIN)/python" benchmarks/accuracy.py

clean:
	rm -rf $(VENV) build dist out .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(VENV)/.run: pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv $(VENV)
	$(PIP) -e ".[mpich]"
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.run
	$(PIP) -e ".[$*]"
	touch $@
