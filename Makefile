PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: run test lint benchmark setup clean

run: setup
	$(BIN)/duidd run

test: setup
	$(BIN)/pytest -n 2 --dist worksteal

# mypy and import-linter do not follow the package-dir mapping, so they read links in the installed shape.
lint: setup
	rm -rf .typing && mkdir -p .typing/duidd
	ln -s $(addprefix ../../,$(filter-out %__pycache__,$(wildcard duidd/*)) core plugins registry studies) .typing/duidd/
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && $(abspath $(BIN))/mypy --config-file ../pyproject.toml -p duidd
	cd .typing && $(abspath $(BIN))/lint-imports ../pyproject.toml --no-cache

benchmark: setup
	$(BIN)/python benchmarks/speed.py

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[raytracing,dev]"
	touch $@

clean:
	rm -rf $(VENV) .typing build *.egg-info
