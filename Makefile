PYTHON ?= python3
BIN := .venv/bin
# In their own order. Sorted by their count of tests, the files of one long test would all come last, on one core.
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: run test slow lowest newest image lint bench browser kernels

run: .venv/installed
	$(BIN)/bewley serve

test: .venv/installed-dev browser kernels
	$(PYTEST)

# Needs what `image` needs: Docker, or else root, buildah and mmdebstrap.
slow: .venv/installed-dev kernels image lowest newest
	TEST_SLOW=1 $(PYTEST) tests/deployment tests/test_docs.py \
		$(addprefix tests/service/test_,deployments.py faults.py jobs.py results.py store.py studies.py)

# The lowest versions that pyproject.toml allows, and the newest Python.
lowest newest: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" bash tests/deployment/versions.sh $@

image:
	bash tests/deployment/image.sh

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-dev
	$(BIN)/pip install -q -c constraints.txt -e ".[peers]"
	$(BIN)/python -m benchmarks

# Once, or each process that the tests start would compile them, and the Python source, for itself.
kernels: .venv/installed
	$(BIN)/python -m compileall -q client/bewley_client service solvers worker
	$(BIN)/python -c "from bewley.warmup import warm_up; warm_up()"

# The page's tests need Chromium. Where it cannot be installed they say so, and the other tests still run.
browser:
	@if [ -z "$$TEST_CHROMIUM" ] && ! { command -v chromium || command -v chromium-browser; } >/dev/null \
		&& [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		echo "Installing Chromium for the page's tests"; \
		apt-get update -qq; \
		DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium >/dev/null \
			|| echo "Chromium could not be installed" >&2; \
	fi

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
