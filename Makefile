PYTHON ?= python3
BIN := .venv/bin
EXTENSIONS := $(shell find gpsq -name '*.pyx' -o -name '*.pxd' -o -name '*.h') gpsq/toolchain/flags.py setup.py

.PHONY: setup demo test test-install lint generated benchmarks figures clean

setup: .venv/built

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	@echo "Installing gpsq and compiling its kernels. This takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/built

.venv/built: $(EXTENSIONS) | .venv/installed
	@if [ -n "$$(find $(EXTENSIONS) -newer $@ 2>&1)" ]; then \
		$(BIN)/python setup.py --quiet build_ext --inplace; fi
	@touch $@

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-install: setup
	$(BIN)/python -m pytest -m install

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: | .venv/installed
	$(BIN)/python -m gpsq.cli.regenerate

benchmarks: setup
	$(BIN)/python -m benchmarks

figures: setup
	$(BIN)/python examples/paper_figures.py figures
	$(BIN)/python examples/companion_figures.py figures

clean:
	rm -rf .venv build dist figures gpsq.egg-info
	find gpsq -name '*.so' -delete
