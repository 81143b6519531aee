PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: run test quick lint benchmark setup clean

run: setup
	$(BIN)/duidd run

test: setup
	$(BIN)/pytest -n 2 --dist worksteal

quick: setup
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && $(abspath $(BIN))/mypy --config-file ../pyproject.toml -p duidd
	cd .typing && $(abspath $(BIN))/lint-imports ../pyproject.toml --no-cache

benchmark: setup
	$(BIN)/python benchmarks/speed.py

# Editors, mypy and import-linter do not follow the package-dir mapping, so they read links in the installed shape.
setup: $(INSTALLED)
	@mkdir -p .typing/duidd && find .typing/duidd -type l ! -exec test -e {} \; -delete
	@for part in $(filter-out %__pycache__,$(wildcard duidd/*)) core plugins registry studies; do \
		test -e .typing/duidd/$${part##*/} || ln -s ../../$$part .typing/duidd/; done

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[raytracing,dev]"
	@# On all cores, unlike pip. Some libraries ship files for other Pythons, which do not compile.
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ $(VENV)/lib || true
	touch $@

clean:
	rm -rf $(VENV) .typing build *.egg-info
