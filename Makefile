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
# These compile many kernels, or wait for brokers, a browser or restarts. The tests that remain cover
# every package in a few minutes on two cores, with nothing compiled beforehand.
LONG := $(addprefix tests/, \
	accuracy \
	answers/test_alarm.py answers/test_events.py answers/test_own_numbers.py answers/test_questions.py \
	api/test_bounds.py api/test_cases.py api/test_mixed.py api/test_recordings.py api/test_streams.py \
	bridge/test_events.py bridge/test_faults.py bridge/test_kafka.py bridge/test_kills.py \
	bridge/test_mqtt.py bridge/test_mqtt_brokers.py bridge/test_names.py bridge/test_recipes.py \
	cli/test_commands.py cli/test_outputs.py cli/test_pipes.py \
	docs/test_docstrings.py docs/test_manual.py \
	filters/test_auto.py filters/test_baselines.py filters/test_series.py \
	fitting/test_periods.py \
	kernels/test_auto_sessions.py kernels/test_behaviours.py kernels/test_float32.py \
	kernels/test_runtime.py kernels/test_sensors.py \
	library/test_forecast.py library/test_frames.py \
	load/test_brief.py \
	models/test_custom.py models/test_motion.py \
	operations/test_chaos.py operations/test_deployment.py operations/test_durability.py \
	operations/test_failovers.py operations/test_faults.py operations/test_fuzzing.py \
	operations/test_keys.py operations/test_topologies.py operations/test_upgrade.py \
	sdk/test_frames.py \
	store/test_setups.py \
	tables/inference/test_exports.py tables/input/test_limits.py \
	tracks/queries/test_forecast.py tracks/queries/test_smoothing.py tracks/state/test_checkpoints.py \
	tracks/stepping/test_extremes.py tracks/stepping/test_field_cases.py \
	tracks/stepping/test_moving.py tracks/stepping/test_rivals.py tracks/stepping/test_series.py \
	viewer/test_map.py viewer/test_viewer.py)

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
