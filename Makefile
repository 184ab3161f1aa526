# Everything installs into this folder: uv into .tools, and the locked packages into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test validate lint install

demo: install
	mkdir -p out
	$(BIN)/htsm fit --example midwest-ozone -o out/ozone.nc --resume
	$(BIN)/python -c "import htsm; from htsm import answers as a; f = htsm.load('out/ozone.nc'); \
	    record = a.empirical_chi(f, levels=[0.95]); \
	    model = a.model_chi(f, distances=record['distance'], levels=[0.95]); \
	    a.plot_chi(model, record, level=0.95).figure.savefig('out/ozone.png', dpi=120)"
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
