PYTHON ?= python3
VENV ?= .venv
JOBS ?= 1
BIN := $(VENV)/bin

.PHONY: demo test test-system lint mutation benchmark

demo: $(VENV)/.installed
	$(BIN)/srrw run

# The tests start hundreds of processes, which would each compile our modules where Python is set
# to write no bytecode, and each worker would compile the kernel. A third worker uses the time in
# which the others wait.
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q broker_config controller_policies node_daemon srrw
	$(BIN)/python -m tests.support.compile_kernel
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal

test-system: $(VENV)/.installed-dev
	$(BIN)/pytest -m system

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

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
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-mutation: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev,mutation]'
	@touch $@ $(VENV)/.installed-dev $(VENV)/.installed
