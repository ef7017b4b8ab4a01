PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long lint benchmark

demo: $(VENV)/core-installed
	$(BIN)/demandzoo demo

test: $(VENV)/dev-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

test-long: $(VENV)/dev-installed
	$(BIN)/pytest -m long $(ARGS)

benchmark: $(VENV)/dev-installed
	$(BIN)/pip install --quiet -e '.[benchmark]'
	$(BIN)/python -m benchmarks $(ARGS)

# mypy and import-linter cannot follow the mapping from three folders to one package, so they read
# an installed copy.
lint: $(VENV)/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/typed .
	MYPYPATH=build/typed $(BIN)/mypy -p demandzoo
	PYTHONPATH=build/typed $(BIN)/lint-imports --no-cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/dev-installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/core-installed
