PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cluster lint

demo: $(VENV)/.runs
	$(BIN)/python -c "from sklearn.datasets import load_digits; import numpy, os; \
		os.makedirs('runs', exist_ok=True); numpy.save('runs/digits.npy', load_digits().data)"
	$(BIN)/dclust fit runs/digits.npy -k 10 --out runs/digits --overwrite
	$(BIN)/dclust generate runs/blobs.zarr --rows 4M --columns 16 -k 12 --overwrite
	$(BIN)/dclust fit runs/blobs.zarr -k 12 --memory 256MiB --out runs/blobs --overwrite

test: $(VENV)/.develops
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-cluster: $(VENV)/.develops-cluster
	tests/cluster/run.sh $(abspath $(BIN))/pytest

lint: $(VENV)/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.develops: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ $(VENV)/.runs

$(VENV)/.develops-cluster: $(VENV)/.develops
	$(BIN)/pip install -q --no-compile -e '.[dev-cluster]'
	touch $@
