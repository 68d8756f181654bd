PYTHON ?= python3
# The folder of public panels for `make bench`; the parts that need it are skipped without it.
DATA ?=
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
# Quicker than pip's own: on every core, and without the libraries' tests. Like pip, it passes over
# the odd file that is not meant to compile.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib service workers migrations \
	client simulations benchmarks || true

.PHONY: install demo serve test lint bench pictures openapi

install: .venv/.installed

demo: install
	$(BIN)/elsewise demo

serve: install
	$(BIN)/elsewise serve

# Three, as many tests wait on a server. tests/conftest.py groups them, and the slowest come early.
test: .venv/.installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder --durations 25

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

pictures: .venv/.installed-dev
	$(BIN)/python -m tests.tour

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)")
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest benchmarks/statistical

openapi: install
	$(BIN)/python -m service.api.openapi > openapi/openapi.json

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Elsewise needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	$(COMPILE)
	touch $@

.venv/.installed-dev: .venv/.installed
	$(PIP) --editable '.[dev]'
	$(COMPILE)
	touch $@

.venv/.installed-bench: .venv/.installed-dev
	$(PIP) --editable '.[bench]'
	$(COMPILE)
	touch $@
