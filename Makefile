# Each target makes the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-windows lint docs wheel benchmark

demo: .venv/runtime
	$(BIN)/opmlive demo $(ARGS)

test: .venv/dev
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# Under Wine, with a Windows Python that the script sets up outside this folder.
test-windows:
	scripts/wine_python.sh -m pytest -p no:cacheprovider --timeout 600 $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev
	$(BIN)/mkdocs build

wheel: .venv/dev
	$(BIN)/python scripts/check_install.py

# Delay, then CPU and memory. ARGS are options of live.py, which then runs alone.
benchmark: .venv/dev
	$(if $(ARGS),,$(BIN)/python benchmarks/delay.py)
	$(BIN)/python benchmarks/live.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/runtime $@
