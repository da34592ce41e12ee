PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Set READY to nothing to use an environment that you have filled yourself.
READY ?= $(VENV)/.installed
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test sweep lint bench paper schema clean

install: $(READY)

demo: $(READY)
	$(BIN)/mcfusion run examples/wells.yaml --out out/wells

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 $(TESTS)

sweep: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/sweep.py $(JOBS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(TABLES)

paper: $(READY)
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.wells_figure

schema: $(READY)
	$(BIN)/python -m mcfusion_core.job > docs/job.schema.json
	$(BIN)/python tests/request_table.py

clean:
	rm -rf $(VENV) out

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ $(VENV)/.installed
