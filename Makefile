# Everything installs into this folder: uv into .tools, and the locked packages into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS := -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder
PYTEST := $(BIN)/pytest $(WORKERS)

.PHONY: demo test quick lowest validate site notebooks lint install

demo: install
	mkdir -p out
	cd out && ../$(BIN)/python ../docs/example.py
	$(BIN)/htsm report out/ozone.nc -o out/ozone.html

test: install
	$(PYTEST) -m "not study"

quick: install
	$(PYTEST) -m "not study and not slow" $(TESTS)

# The oldest release of each dependency that pyproject.toml allows. It needs Python 3.11, and such
# releases warn of their newer neighbours.
lowest: .tools/bin/uv
	.tools/bin/uv venv --quiet --clear --python $(PYTHON) .venv-lowest
	.tools/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --only-binary :all: -e . -r pyproject.toml --all-extras
	.tools/bin/uv pip install --quiet --python .venv-lowest --compile-bytecode pytest pytest-xdist
	.venv-lowest/bin/pytest $(WORKERS) -W ignore::DeprecationWarning -m "not study and not slow" $(addprefix --ignore tests/,manual dependence model seams test_packaging.py) $(TESTS)

validate: install
	$(PYTEST) -m study $(TESTS)

site: install
	$(BIN)/sphinx-build -q -W -c docs . out/site
	cp out/site/README.html out/site/index.html

notebooks: install
	$(BIN)/python notebooks/refresh.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .tools/bin/uv
	UV_PROJECT_ENVIRONMENT=$(VENV) .tools/bin/uv sync --frozen --all-extras --compile-bytecode --quiet --python $(PYTHON)

.tools/bin/uv:
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv
