# Each target first sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PULSAR := ../shared/data/pulsar_bright.npz

.PHONY: demo test lint docs bench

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

docs: .venv/docs.installed
	rm -rf docs/_build
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --conf-dir docs . docs/_build/html
	@echo "Open docs/_build/html/index.html"

bench: .venv/bench.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/realistic.py
	$(BIN)/python benchmarks/first_answer.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/demo.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[fast,plot]"
	@touch $@

.venv/docs.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[docs]"
	@touch $@

.venv/bench.installed: .venv/dev.installed
	$(BIN)/pip install --quiet --editable ".[bench]"
	@touch $@

.venv/dev.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@
