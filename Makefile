PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Set READY to nothing to use an environment that you have filled yourself.
READY ?= $(VENV)/.installed
TESTS ?= --ignore tests/deploy
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test test-deploy test-libraries sweep lint bench paper schema clean

install: $(READY)

demo: $(READY)
	$(BIN)/mcfusion run examples/wells.yaml --out out/wells

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 $(TESTS)

test-deploy: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 tests/deploy

test-libraries: test-in-numpyro test-in-pymc

# Its Numba is older, and would overwrite the main environment's compiled kernels.
test-in-pymc: export NUMBA_CACHE_DIR = $(VENV)/pymc/kernels
test-in-%: $(VENV)/%/.filled
	$(VENV)/$*/bin/python -m pytest -q -p no:cacheprovider tests/libraries -k $*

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

# Each library has an environment that sees the main one's packages, and adds or replaces a few.
SITE_PACKAGES := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
.PRECIOUS: $(VENV)/%/.filled
$(VENV)/%/.filled: $(VENV)/.installed-dev constraints-pymc.txt
	$(BIN)/python -m venv --clear --without-pip $(@D)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE_PACKAGES))')" \
		> "$$($(@D)/bin/python $(SITE_PACKAGES))/main.pth"
	$(@D)/bin/python -m pip install --quiet --no-compile \
		--constraint $(or $(wildcard constraints-$*.txt),constraints.txt) '$*'
	touch $@
