PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?=
PIP_ARGS ?=

.PHONY: run install test lint docs manual test-importers test-simulated-gpu test-triton test-slurm

# `make run` leaves it to Python to compile the few modules that it imports, and to keep them.
unexport PYTHONDONTWRITEBYTECODE

run: $(VENV)/.runnable
	$(BIN)/python train/run.py scenario=dense $(ARGS)

install: $(VENV)/.installed

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("torch6dma needs Python 3.11 to 3.13. Name one, as in: make run PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)
	touch $@

# What a run needs, in the tested versions.
$(VENV)/.runnable: $(VENV)/.created requirements.txt pyproject.toml
	$(BIN)/pip install --quiet --no-compile $(PIP_ARGS) --constraint requirements.txt --editable .
	$(BIN)/python -c 'import numba, torch6dma.experiment.run'
	touch $@

# That, and the tools for tests and the manual.
$(VENV)/.installed: $(VENV)/.created requirements.txt pyproject.toml
	$(BIN)/pip install --quiet $(PIP_ARGS) -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q torch6dma
	$(BIN)/torch6dma --help > /dev/null
	touch $@ $(VENV)/.runnable

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites docs/settings.md from the source.
docs: install
	$(BIN)/python -m docs.build

# Builds the manual into build/manual. A broken link or reference stops it.
manual: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test-simulated-gpu: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 -m routes tests/gpu $(ARGS)

test-triton: install
	$(BIN)/pip install --quiet triton==3.7.1
	$(BIN)/pytest -q -s -m triton tests/gpu $(ARGS)

# Needs Slurm's programs. On Debian: apt-get install --no-install-recommends slurmctld slurmd slurm-client munge
test-slurm: install
	$(BIN)/pytest -q -m slurm tests/experiment/test_real_slurm.py $(ARGS)

# In an environment of its own, because DeepMIMO needs an older NumPy. Sionna RT needs LLVM 19; see docs/sites.md.
test-importers:
	$(PYTHON) -m venv $(VENV)-importers
	$(VENV)-importers/bin/pip install --quiet torch==2.13.0 pytest hypothesis pandas pyarrow --editable '.[sionna,deepmimo]'
	$(VENV)-importers/bin/pytest -q -m external tests/scenarios/test_importers.py
