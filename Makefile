PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With cached bytecode, the tests that start Python anew do not compile the source each time.
PYTEST_ENV := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
# glibc would give each large array back to the system, and fault its pages in again for the next.
PYTEST_ENV += MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
PYTEST := $(PYTEST_ENV) $(BIN)/pytest
STAMP := $(VENV)/installed
LINKS := $(VENV)/links/loopwright
# What depends most on the version of Python: the tracer, and the engine that runs what it traced.
ENGINE_TESTS := $(addprefix tests/compose/,tracing compiler model core interpreter support/test_cpython.py)
ENGINE_TESTS += $(patsubst %,tests/compose/simulation/test_%.py,checking single stepping loops)
# This one needs CasADi, and reads no Python.
ENGINE_TESTS += --ignore tests/compose/tracing/graph/test_operations.py

.PHONY: demo demo-floors test test-slow test-sumo test-wheel test-newest test-engine lint bench bench-falsification

demo: $(STAMP)-base
	$(BIN)/loopwright run example1 --out out/example1

# The lowest versions have wheels for Python 3.11 and 3.12.
demo-floors: .venv-floors/installed
	.venv-floors/bin/loopwright run example1 --out out/floors/example1
	.venv-floors/bin/loopwright run examples/servo.toml --out out/floors/servo
	.venv-floors/bin/loopwright verify examples/cruise.toml --cases 20
	.venv-floors/bin/loopwright run --help

test: $(STAMP)-dev
	$(PYTEST) -n auto --dist worksteal

test-slow: $(STAMP)-dev
	$(PYTEST) -n auto --dist worksteal --optimise -m "not sumo and not wheel"

test-sumo: $(STAMP)-dev $(STAMP)-sumo
	$(PYTEST) -m sumo

test-wheel: $(STAMP)-dev
	$(PYTEST) -m wheel

test-newest:
	@newest=$$($(PYTHON) .ci/newest.py) || exit 1; \
	if [ -z "$$newest" ]; then echo "No Python is newer than $$($(PYTHON) -V), so there is nothing more to test."; \
	else $(MAKE) test-engine PYTHON="$$newest" VENV=.venv-$$(basename "$$newest"); fi

test-engine: $(STAMP)-prove $(VENV)/has-pytest
	$(PYTEST) -n auto --dist worksteal $(ENGINE_TESTS)

lint: $(STAMP)-dev $(LINKS)/__init__.py
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=$(VENV)/links $(BIN)/mypy
	cd $(VENV)/links && ../bin/lint-imports "$(CURDIR)/pyproject.toml"

bench: $(STAMP)-dev .venv-peers/installed
	$(BIN)/python benchmarks/against_peers.py --peers .venv-peers/bin/python --out out/bench
	$(BIN)/python benchmarks/against_c.py
	$(BIN)/python benchmarks/checks.py
	$(BIN)/python benchmarks/ordinary.py
	$(BIN)/python benchmarks/gradients.py --peers .venv-peers/bin/python
	$(BIN)/python benchmarks/stiff.py
	$(BIN)/python benchmarks/scale.py

bench-falsification: $(STAMP)-dev
	$(BIN)/python benchmarks/falsification.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(STAMP)-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".$(if $(filter base,$*),,[$*])"
	touch $@

$(VENV)/has-pytest: | $(STAMP)-prove
	$(BIN)/python -m pip install --quiet --disable-pip-version-check pytest pytest-xdist
	touch $@

# The four folders under their import names, for mypy, import-linter and editors.
$(LINKS)/__init__.py: | $(BIN)/python
	mkdir -p $(LINKS)
	for top in compose blocks systems cli; do ln -sfn "$(CURDIR)/$$top" $(LINKS)/$$top; done
	ln -sfn "$(CURDIR)/loopwright/__init__.py" $@

.venv-floors/installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install --quiet --disable-pip-version-check --only-binary :all: \
		-c .venv-floors/floors.txt -e .
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet -r $<
	touch $@
