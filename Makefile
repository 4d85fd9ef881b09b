PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
INSTALL ?= $(BIN)/pip install -q --no-compile

# Modules are compiled as they are first imported, which is quicker only if the result is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow test-cluster test-tutorials lint bench

demo: $(VENV)/.runs
	$(BIN)/python -c "from sklearn.datasets import load_digits; import numpy, os; \
		os.makedirs('runs', exist_ok=True); numpy.save('runs/digits.npy', load_digits().data)"
	$(BIN)/dclust fit runs/digits.npy -k 10 --out runs/digits --overwrite
	$(BIN)/dclust generate runs/blobs.zarr --rows 4M --columns 16 -k 12 --overwrite
	$(BIN)/dclust fit runs/blobs.zarr -k 12 --memory 256MiB --out runs/blobs --overwrite

test: $(VENV)/.develops
	$(PYTEST) -m "not slow"

# tests/conftest.py says which suites are slow.
test-slow: $(VENV)/.develops
	$(PYTEST) -m slow

test-cluster: $(VENV)/.develops-cluster
	tests/cluster/run.sh $(abspath $(BIN))/pytest

# FROM is what to install: by default a wheel of the checkout, or for example git+file://$PWD.
test-tutorials:
	env=$$(mktemp -d) && trap 'rm -rf "$$env"' EXIT && $(PYTHON) -m venv "$$env" && \
		"$$env/bin/pip" install -q --no-compile $(or $(FROM),.) && \
		tests/install/tutorials.sh "$$env/bin/python" "$$env/bin/pip" install -q

lint: $(VENV)/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.documents
	$(BIN)/python -m docs.generator build/docs

# DATA is the folder that holds public/. PARTS picks among the races; by default all are run, and
# then the other bars of large K and of k-modes.
bench: $(PEERS)/.installed
	$(PEERS)/bin/python benchmarks/peers $(PARTS) $(if $(DATA),--data $(DATA))
	$(if $(PARTS),,$(PEERS)/bin/python benchmarks/large_k.py && $(PEERS)/bin/python benchmarks/kmeans.py modes)

$(PEERS)/.installed: pyproject.toml benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install -q -e . -r benchmarks/peers/requirements.txt
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.develops: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	touch $@ $(VENV)/.runs

$(VENV)/.documents: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[docs]'
	touch $@ $(VENV)/.runs

$(VENV)/.develops-cluster: $(VENV)/.develops
	$(INSTALL) -e '.[dev-cluster]'
	touch $@
