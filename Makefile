PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long lint docs benchmark installed-copy

demo: $(VENV)/core-installed
	$(BIN)/demandzoo demo --out build/demo

test: $(VENV)/dev-installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

# `make test-long PART=market` runs one of these. With no PART, it runs them all.
RANKS = tests/calibration/test_ranks.py
part.block-rate = tests/block_rate
part.panel = tests/panel
part.translog = tests/translog
part.surveys = tests/kuhn_tucker tests/surveys
part.market = tests/market
part.core = tests/zoo tests/test_released.py tests/test_saved_fits.py
part.benchmarks = tests/suite
part.manual = tests/test_manual.py
part.geweke = tests/calibration/test_joint.py
part.calibrate-bills = $(RANKS) -k "block-rate and not panel"
part.calibrate-panel = $(RANKS) -k "panel"
part.calibrate-translog = $(RANKS) -k "translog or augmentation"
part.calibrate-others = $(RANKS) -k "not (block-rate or panel or translog or augmentation)"

test-long: $(VENV)/dev-installed
	$(if $(PART),$(if $(part.$(PART)),,$(error There is no part "$(PART)". The Makefile lists them)))
	$(BIN)/pytest -m long $(part.$(PART)) $(ARGS)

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
