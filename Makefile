# Everything installs into this folder: uv into .tools, and the locked packages into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test validate lint install

demo: install
	mkdir -p out
	cd out && ../$(BIN)/python ../docs/example.py
	$(BIN)/htsm report out/ozone.nc -o out/ozone.html

test: install
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not study"

validate: install
	$(BIN)/pytest -m study

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .tools/bin/uv
	.tools/bin/uv sync --frozen --all-extras --quiet --python $(PYTHON)

.tools/bin/uv:
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv
