PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOWEST := .venv/lowest

.PHONY: demo test test-lowest lint kafka demo-kafka bench kills faults soak schemas

demo: $(INSTALLED)  ## Find the real incidents in the flight feeds
	@$(BIN)/streamscan demo --table

test: $(INSTALLED)  ## Run every test
	$(BIN)/pytest -n 2 --dist loadfile -ra

test-lowest: $(INSTALLED)  ## Run every test on the lowest versions that pyproject.toml allows
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct --no-deps pyproject.toml >$(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --constraint $(LOWEST)/pins.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest -n 2 --dist loadfile -ra $(TESTS)

lint: $(INSTALLED)  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: $(INSTALLED)  ## Start a broker on loopback; needs Java 17 and Maven
	$(BIN)/python deploy/kafka/broker.py

demo-kafka: $(INSTALLED)  ## The demo, through a broker and the daemon
	@$(BIN)/python -m deploy.kafka.demo

bench: $(INSTALLED)  ## Run every benchmark and rewrite docs/benchmarks.md
	$(BIN)/python -m benchmarks

kills faults soak: $(INSTALLED)  ## The long runs, each on its own
	$(BIN)/python -m benchmarks $@

schemas: $(INSTALLED)  ## Regenerate the JSON Schemas and the manual's reference of keys
	$(BIN)/python -m deploy.schemas.generate
	$(BIN)/python -m deploy.schemas.keys

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamscan needs Python 3.11 or newer: make PYTHON=...")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q streamscan
	@touch $@
