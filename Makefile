PYTHON ?= python3
BIN := .venv/bin

.PHONY: guides studies-quick demo test lint bench

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/pyfns demo

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not r and not gpu"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed

studies-quick: .venv/installed
	rm -rf build/studies
	$(BIN)/python -m pyfns.studies all --quick --out build/studies

guides: .venv/installed
	$(BIN)/python vignettes/run.py
