PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := docs/demo/synthetic_cyber

.PHONY: demo test lint

demo: $(VENV)/ready
	@mkdir -p build
	@echo "The demo's firms, claims and events are synthetic. The first run takes about a minute."
	$(BIN)/jaxperc fit $(DEMO)_schedule.csv $(DEMO)_loss_run.csv --config $(DEMO).toml -o build/demo.nc
	$(BIN)/jaxperc report $(DEMO)_renewals.csv --posterior build/demo.nc --config $(DEMO).toml -o build/demo.html --workbook build/demo.xlsx
	@echo "The premiums are in build/demo.xlsx, and the report is build/demo.html."

test: $(VENV)/ready
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# mypy and import-linter do not follow the mapping of inference/, so they get the assembled package.
lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/whole && mkdir -p build/whole
	cp -R jaxperc build/whole/ && cp -R inference build/whole/jaxperc/
	cd build/whole && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../mypy jaxperc
	cd build/whole && $(abspath $(BIN))/lint-imports --no-cache --config ../../pyproject.toml

$(VENV)/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxperc needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	@touch $@
