# Each target first sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PULSAR := ../shared/data/pulsar_bright.npz

.PHONY: demo test lint bench

demo: .venv/demo.installed
	$(BIN)/mrakit demo
	@if [ -f $(PULSAR) ]; then echo; echo "mrakit fit $(PULSAR) --auto"; $(BIN)/mrakit fit $(PULSAR) --auto; fi

test: .venv/dev.installed
	$(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/bench.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/realistic.py
	$(BIN)/python benchmarks/first_answer.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/demo.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[fast,plot]"
	@touch $@

.venv/bench.installed: .venv/dev.installed
	$(BIN)/pip install --quiet --editable ".[bench]"
	@touch $@

.venv/dev.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@
