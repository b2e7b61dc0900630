PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install install-metal run demo test test-long lint bench experiments chaos lower-bounds image-test constraints

install: .venv/installed

# jax-metal needs an older jax than the pinned one, and every other pin holds.
install-metal: install
	grep -v '^jax' constraints.txt > .venv/constraints-metal.txt
	$(BIN)/python -m pip install --quiet --constraint .venv/constraints-metal.txt --editable '.[metal]'

run: install
	$(BIN)/prokf serve

demo: install
	$(BIN)/prokf demo

PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
# Kills, fuzzing and load take minutes, for which CI has no room on two cores.
LONG := tests/load/test_brief.py tests/bridge/test_kills.py tests/operations/test_chaos.py \
	tests/operations/test_failovers.py tests/operations/test_fuzzing.py tests/operations/test_durability.py

test: .venv/installed-dev
	$(PYTEST) $(addprefix --ignore=,$(LONG))

test-long: .venv/installed-dev
	$(PYTEST) $(LONG)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/installed-dev .venv/installed-bench
	$(BIN)/python -m tests.load --write

experiments: .venv/installed-dev
	$(BIN)/python -m tests.accuracy

# ON is server, cluster, embedded or sentinel; by default all four.
PROKF_CHAOS ?= 100000
chaos: .venv/installed-dev
	PROKF_CHAOS=$(PROKF_CHAOS) $(BIN)/pytest -s tests/operations/test_chaos.py \
		tests/operations/test_failovers.py -k '$(ON)'

# The tests, or just TESTS, with the oldest version of each dependency that pyproject.toml allows.
lower-bounds:
	$(PYTHON) -m venv --clear build/oldest
	$(PYTHON) tests/lower_bounds.py > build/oldest/requirements.txt
	build/oldest/bin/python -m pip install --quiet --requirement build/oldest/requirements.txt --editable .
	build/oldest/bin/pytest --numprocesses 2 --dist loadfile $(TESTS)

# Needs buildah. BASE is an image with Python, or mmdebstrap to make one from Debian's packages.
image-test:
	docker/test $(BASE)

# Needs uv. One set of versions serves every supported Python.
constraints:
	uv pip compile pyproject.toml --quiet --extra dev --extra bench --universal --python-version 3.11 \
		--fork-strategy fewest --no-emit-package tfp-nightly --no-header --no-annotate --output-file constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "prokf needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) '.[$*]'
	@touch $@
