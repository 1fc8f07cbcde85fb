PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-all lint docs benchmark bounds

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@echo "Installing torchsec and what it needs into .venv. That takes a few minutes, and is done once."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/torchsec train secure-demo --out runs/demo --overwrite
	$(BIN)/torchsec compare secure-demo --model "learned=runs/demo/model.safetensors" --out report

test: install
	$(MAKE) -j 2 lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal

test-all: lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal --all

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/check_installed.py

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/manual

bounds: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 --all tests/kernels tests/modelling

benchmark: install
	$(BIN)/python benchmarks/run_all.py
