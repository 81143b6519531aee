PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
SIONNA2 ?= .venv-sionna2

.PHONY: run test test-sionna2 benchmark-sionna2 quick lint docs benchmark setup clean

run: setup
	$(BIN)/duidd run

test: setup
	$(BIN)/pytest -n 2 --dist worksteal

test-sionna2: $(SIONNA2)/.installed
	$(SIONNA2)/bin/pytest -n 2 tests/frameworks

benchmark-sionna2: $(SIONNA2)/.installed
	$(SIONNA2)/bin/python benchmarks/torch_link.py

quick: setup
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && $(abspath $(BIN))/mypy --config-file ../pyproject.toml -p duidd
	cd .typing && $(abspath $(BIN))/lint-imports ../pyproject.toml --no-cache

docs: setup
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[docs]"
	$(BIN)/mkdocs build
	@echo "open build/site/index.html"

benchmark: setup
	$(BIN)/python benchmarks/speed.py

# Editors, mypy and import-linter do not follow the package-dir mapping, so they read links in the installed shape.
setup: $(INSTALLED)
	@mkdir -p .typing/duidd && find .typing/duidd -type l ! -exec test -e {} \; -delete
	@for part in $(filter-out %__pycache__,$(wildcard duidd/*)) core plugins registry studies; do \
		test -e .typing/duidd/$${part##*/} || ln -s ../../$$part .typing/duidd/; done

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[raytracing,torch,dev]"
	@# On all cores, unlike pip. Some libraries ship files for other Pythons, which do not compile.
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x /tests/ $(VENV)/lib || true
	touch $@

# Sionna 2 has the import name of Sionna 1, so it gets an environment of its own.
# It needs a newer h5py than TensorFlow allows after 2.20.
$(SIONNA2)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(SIONNA2)
	grep -Ev '^(sionna|tensorflow)' constraints.txt > $(SIONNA2)/constraints.txt
	$(SIONNA2)/bin/python -m pip install --quiet --no-compile -c $(SIONNA2)/constraints.txt \
		-e ".[raytracing,torch,dev]" sionna-no-rt==2.2.0 tensorflow==2.20.0
	touch $@

clean:
	rm -rf $(VENV) $(SIONNA2) .typing build *.egg-info
