PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-debezium docs lint lock check-install check-kubernetes

demo: .venv/demo.installed
	@$(BIN)/survstream demo $(ARGS)

# The kernels are compiled first, so that the test processes do not each compile them.
# For the same reason pytest may keep its bytecode, which many containers forbid.
test: .venv/dev.installed
	$(BIN)/python -m compileall -q service
	$(BIN)/survstream compile
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 6 --dist worksteal $(ARGS)

test-debezium: .venv/dev.installed .venv/test-debezium.installed
	$(BIN)/pytest tests/debezium/real_feed.py $(ARGS)

docs: .venv/dev.installed
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir .sphinx_cache docs site

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install:
	$(PYTHON) tests/installation.py

check-kubernetes: .venv/dev.installed
	TEST_REQUIRE_TOOLS=1 $(BIN)/pytest tests/deploy/api_server.py

lock:
	rm -rf .venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev,test-debezium]'
	$(BIN)/pip freeze --exclude-editable > requirements.lock

.venv/%.installed: pyproject.toml requirements.lock
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock --editable '.[$*]'
	@touch $@
