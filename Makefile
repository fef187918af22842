PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
CLIENTS := .venv/.clients

.PHONY: run install test test-all lint check-install docs reports results study pictures benchmarks

run: $(READY)
	$(BIN)/plmp-gym run

install: $(READY)

test: lint
	$(BIN)/pytest -n 2 -m "not slow"

test-all: lint check-install $(CLIENTS)
	$(BIN)/pytest -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: $(READY)
	$(BIN)/python scripts/check_install.py

docs: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	$(BIN)/mkdocs build

reports: $(READY)
	$(BIN)/plmp-gym report balancing congestion voltage oberrhein measured

study: $(READY)
	$(BIN)/python scripts/household_study.py
	$(BIN)/python scripts/fleet_study.py

results pictures: $(READY)
	$(BIN)/python scripts/$@.py

benchmarks: $(READY)
	set -e; for script in $$(grep -l __main__ benchmarks/*.py); do $(BIN)/python $$script; done

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# Tianshou pins a deepdiff that pandapower refuses, and runs without it.
$(CLIENTS): $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev,clients]"
	$(BIN)/python -m pip install --quiet --no-deps "tianshou>=2,<3"
	touch $@
