PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
PARALLEL := -n auto --maxprocesses 4 --dist loadfile
QUICK_TESTS := tests/test_dependencies.py tests/test_cli.py tests/test_model.py tests/test_pade.py
EXTENSIONS := $(shell find gpsq -name '*.pyx' -o -name '*.pxd' -o -name '*.h') gpsq/toolchain/flags.py setup.py

.PHONY: setup demo test test-install test-lowest test-lowest-quick lint generated benchmarks figures clean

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
	$(BIN)/python -m pytest $(PARALLEL)

test-install: setup
	$(BIN)/python -m pytest -m install

$(LOWEST)/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)/venv
	$(PYTHON) .ci/lowest.py > $(LOWEST)/requirements.txt
	$(LOWEST)/venv/bin/python -m pip install --quiet --no-compile -r $(LOWEST)/requirements.txt
	touch $@

# In a copy, so that the lowest Cython and setuptools build the extensions and leave ours alone.
test-lowest: $(LOWEST)/installed
	rm -rf $(LOWEST)/tree
	mkdir $(LOWEST)/tree
	git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C $(LOWEST)/tree
	cd $(LOWEST)/tree && ../venv/bin/python setup.py --quiet build_ext --inplace
	cd $(LOWEST)/tree && PYTHONPATH="$$PWD" ../venv/bin/python -m pytest $(PARALLEL)

# With the extensions of `make setup`. The lowest Cython still compiles the models that tests build.
test-lowest-quick: setup $(LOWEST)/installed
	PYTHONPATH="$$PWD" $(LOWEST)/venv/bin/python -m pytest $(PARALLEL) $(QUICK_TESTS)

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
