PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long lint docs benchmark installed-copy

demo: $(VENV)/core-installed
	$(BIN)/demandzoo demo --out build/demo

test: $(VENV)/dev-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

test-long: $(VENV)/dev-installed
	$(BIN)/pytest -m long $(ARGS)

benchmark: $(VENV)/dev-installed
	$(BIN)/pip install --quiet -e '.[benchmark]'
	$(BIN)/python -m benchmarks $(ARGS)

# mypy, import-linter and mkdocstrings cannot follow the mapping from three folders to one package,
# so they read an installed copy.
installed-copy: $(VENV)/dev-installed
	rm -rf build/lib build/typed
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/typed .

docs: installed-copy
	PYTHONPATH=build/typed $(BIN)/mkdocs build --strict

lint: installed-copy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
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
