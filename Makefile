PYTHON ?= python3
VENV ?= .venv
PLAIN ?= .venv-plain
BIN := $(VENV)/bin
PIP_INSTALL := -m pip install --quiet --no-compile
# On all cores, unlike pip. Some libraries ship files for other Pythons, which do not compile.
COMPILE := -W ignore -m compileall -qq -j 0 -x /tests/

.PHONY: run test test-all quick test-plain lint docs benchmark benchmark-sionna2 setup links clean
.NOTPARALLEL:

run: $(VENV)/.has-run
	$(BIN)/duidd run

# In three parts, since a worker keeps the machine code of all that it has run, and should stay under 3 GB.
FIRST := tests/api tests/pusch
SECOND := tests/plugins tests/studies

test: CHOSEN := -m "not thorough"
test test-all: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal $(CHOSEN) $(FIRST)
	$(BIN)/pytest -n 2 --dist worksteal $(CHOSEN) $(SECOND)
	$(BIN)/pytest -n 2 --dist worksteal $(CHOSEN) $(addprefix --ignore=,$(FIRST) $(SECOND))

quick: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow and not thorough"

test-plain: $(PLAIN)/.has-plain
	$(PLAIN)/bin/pytest -n 2 tests/frameworks

lint: $(VENV)/.has-lint links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && $(abspath $(BIN))/mypy --config-file ../pyproject.toml -p duidd
	cd .typing && $(abspath $(BIN))/lint-imports ../pyproject.toml --no-cache

docs: $(VENV)/.has-docs links
	$(BIN)/mkdocs build
	@echo "open build/site/index.html"

benchmark: $(VENV)/.has-test
	$(BIN)/python benchmarks/speed.py

benchmark-sionna2: $(PLAIN)/.has-plain
	$(PLAIN)/bin/python benchmarks/torch_link.py

setup: $(VENV)/.has-test $(VENV)/.has-lint links

# Editors, mypy and import-linter do not follow the package-dir mapping, so they read links in the installed shape.
links:
	@mkdir -p .typing/duidd && find .typing/duidd -type l ! -exec test -e {} \; -delete
	@for part in $(filter-out %__pycache__,$(wildcard duidd/*)) core plugins registry studies; do \
		test -e .typing/duidd/$${part##*/} || ln -s ../../$$part .typing/duidd/; done

# Each job adds to the one environment only the extras that it needs.
EXTRAS_test := [raytracing,torch,test]
EXTRAS_lint := [lint]
EXTRAS_docs := [docs]

$(VENV)/.has-%: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(PIP_INSTALL) -c constraints.txt -e ".$(EXTRAS_$*)"
	$(BIN)/python $(COMPILE) $(VENV)/lib || true
	touch $@

# What pip picks with no constraints. That is Sionna 2, which has the import name of Sionna 1, and so needs an
# environment of its own. Triton is named since a CPU build of PyTorch would leave it out.
$(PLAIN)/.has-plain: pyproject.toml
	$(PYTHON) -m venv $(PLAIN)
	$(PLAIN)/bin/python $(PIP_INSTALL) -e ".[raytracing,test]" "triton; sys_platform == 'linux'"
	$(PLAIN)/bin/python $(COMPILE) $(PLAIN)/lib || true
	touch $@

clean:
	rm -rf $(VENV) $(PLAIN) .typing build *.egg-info
