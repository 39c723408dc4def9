PYTHON ?= python3
VENV ?= .venv
JOBS ?= 1
BIN := $(VENV)/bin
# The tests start hundreds of processes, which would each compile our modules without bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest
# For other versions of the libraries: all but the long tests of free mode, real or virtual.
LIBRARY_TESTS := --ignore=tests/compatibility/test_old_daemons.py $(addprefix --ignore=tests/srrw/, \
	engines/emulator/test_free.py engines/emulator/test_hosts.py engines/test_rogues.py \
	engines/virtual/test_pace.py engines/virtual/test_schedules.py engines/virtual/test_monitor.py \
	deployment/test_monitor.py deployment/test_operating.py model/faults/test_causality.py \
	results/analysis/test_silent_traps.py results/runlog/test_monitor_log.py test_work.py)
# No test runs the benchmarks, so mypy looks there for names and calls that the source has dropped.
STALE_CALLS := --config-file= --cache-dir=.mypy_cache/benchmarks --follow-imports=silent \
	--ignore-missing-imports --check-untyped-defs --no-strict-optional \
	$(addprefix --disable-error-code=,assignment index misc operator var-annotated)

.PHONY: demo test test-lowest test-newest test-system lint mutation benchmark
.PHONY: system-in-real-time system-computing

demo: $(VENV)/.installed
	$(BIN)/srrw run

# Each worker would otherwise compile the kernel. A third one uses the time in which the others wait.
test: $(VENV)/.installed-dev
	$(BIN)/python -m tests.support.compile_kernel
	$(PYTEST) -n 3 --dist worksteal $(TESTS)

# With the oldest version of each library that pyproject.toml allows.
test-lowest: $(VENV)/.installed-dev
	$(PYTHON) -m venv --clear .venv-lowest
	$(BIN)/python -m tests.support.lowest_versions > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --disable-pip-version-check --constraint .venv-lowest/pins.txt --editable '.[test]'
	@touch .venv-lowest/.installed-dev
	$(MAKE) test VENV=.venv-lowest TESTS="$(LIBRARY_TESTS)"

# With the newest of each that there is for PYTHON.
test-newest:
	rm -rf .venv-newest
	$(MAKE) test VENV=.venv-newest TESTS="$(LIBRARY_TESTS)"

# Two workers keep real time, each with several processes. The others use the time that they leave.
test-system: $(VENV)/.installed-dev
	$(BIN)/python -m tests.support.compile_kernel
	$(MAKE) --jobs=2 --keep-going --output-sync system-in-real-time system-computing

system-in-real-time:
	$(PYTEST) -m "system and not computes" -n 2 --dist loadgroup $(TESTS)

system-computing:
	nice -n 19 env $(PYTEST) -m "system and computes" -n 2 --dist worksteal --timeout=1800 $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mypy $(STALE_CALLS) benchmarks

# mutmut would keep the results from before a change to the tests, so each run starts afresh.
mutation: $(VENV)/.installed-mutation
	rm -rf mutants
	$(BIN)/mutmut run --max-children $(JOBS)
	$(BIN)/mutmut results --all true | $(BIN)/python -m tests.support.mutation_score

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "srrw needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-mutation: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --prefer-binary --editable '.[dev,mutation]'
	@touch $@ $(VENV)/.installed-dev $(VENV)/.installed
