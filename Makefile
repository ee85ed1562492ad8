PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench sample-data figures

demo: $(VENV)/has-product
	$(BIN)/powderavg fit sample_data/dwi.nii.gz --sigma auto --report --force -o build/demo > /dev/null
	$(BIN)/python scripts/compare_with_truth.py build/demo sample_data

test: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

sample-data: $(VENV)/has-product
	$(BIN)/powderavg simulate --size 24,24,1 --dtype int16 --force -o sample_data

figures: $(VENV)/has-product
	$(BIN)/python scripts/figures.py docs/images

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

EXTRAS_dev := [dev,cluster]
EXTRAS_bench := [bench]
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS_$*)"
	touch $@
