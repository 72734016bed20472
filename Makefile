PYTHON ?= python3
BIN := .venv/bin
# Python compiles the modules that it imports, which are a small part of those installed.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
# It must keep them, or every process would compile sympy again.
unexport PYTHONDONTWRITEBYTECODE
BUILD_REQUIREMENTS := import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['build-system']['requires'], sep='\n')
LOWEST := build/lowest
NEWEST := build/newest
PARALLEL := -n auto --maxprocesses 4 --dist loadfile
QUICK_TESTS := tests/test_dependencies.py tests/test_cli.py tests/test_model.py tests/test_pade.py
# With these, the quick tests reach every solver and every reader.
SOLVER_TESTS := tests/test_solvers.py
READER_TESTS := tests/test_capture.py tests/test_read_trace.py tests/test_logs.py \
	tests/test_readers.py tests/test_fit.py tests/test_source_files.py
EXTENSIONS := $(shell find gpsq -name '*.pyx' -o -name '*.px[di]' -o -name '*.h') gpsq/toolchain/flags.py setup.py
HAND_WRITTEN := $(filter-out gpsq/generated/%,$(filter %.pyx,$(EXTENSIONS)))
PYTHON_HEADERS := import sysconfig; print(sysconfig.get_path('include'))

.PHONY: setup tools demo test test-install test-lowest test-lowest-quick test-newest test-newest-quick \
	lint generated benchmarks figures clean

# pip and the compiler work side by side.
setup: .venv/created
	@$(MAKE) --no-print-directory --silent -j2 .venv/installed .venv/built

tools: setup
	@$(MAKE) --no-print-directory --silent .venv/tools

.venv/created: pyproject.toml
	@echo "Installing gpsq and compiling its kernels. This takes about a minute."
	$(PYTHON) -m venv .venv
	$(BIN)/python -c "$(BUILD_REQUIREMENTS)" > .venv/build-requirements.txt
	$(INSTALL) -r .venv/build-requirements.txt
	touch $@

# GPSQ_ONLY matches no extension here: they are built in place below.
.venv/installed: .venv/created
	GPSQ_ONLY=none-of-them $(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/built: $(EXTENSIONS) | .venv/created
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

# gpsq is installed by now, so pip adds only what the extra names.
.venv/tools: .venv/installed
	@echo "Installing the tools of development."
	$(INSTALL) "gpsq[dev]"
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

test: tools
	$(BIN)/python -m pytest $(PARALLEL)

test-install: tools
	$(BIN)/python -m pytest -m install

$(LOWEST)/installed: pyproject.toml .ci/requirements.py
	$(PYTHON) -m venv --clear $(LOWEST)/venv
	$(PYTHON) .ci/requirements.py lowest > $(LOWEST)/requirements.txt
	$(LOWEST)/venv/bin/python -m pip install --quiet --no-compile -r $(LOWEST)/requirements.txt
	touch $@

# In a copy, so that another Cython and setuptools build the extensions and leave ours alone.
define test_in_copy
	mkdir -p $(1)/tree
	find $(1)/tree -mindepth 1 -maxdepth 1 ! -name build -exec rm -rf {} +
	git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C $(1)/tree
	cd $(1)/tree && ../venv/bin/python setup.py --quiet build_ext --inplace
	cd $(1)/tree && PYTHONPATH="$$PWD" ../venv/bin/python -m pytest $(PARALLEL) $(TESTS)
endef

test-lowest: $(LOWEST)/installed
	$(call test_in_copy,$(LOWEST))

# On the Python that you name, as in `make test-newest PYTHON=python3.14`.
test-newest:
	mkdir -p $(NEWEST)
	$(PYTHON) -VV | cmp -s - $(NEWEST)/python || { rm -rf $(NEWEST) && $(PYTHON) -m venv $(NEWEST)/venv; }
	$(PYTHON) -VV > $(NEWEST)/python
	$(PYTHON) .ci/requirements.py newest > $(NEWEST)/requirements.txt
	$(NEWEST)/venv/bin/python -m pip install --quiet --no-compile --upgrade -r $(NEWEST)/requirements.txt
	$(call test_in_copy,$(NEWEST))

test-newest-quick: TESTS = $(QUICK_TESTS) $(SOLVER_TESTS) $(READER_TESTS)
test-newest-quick: test-newest

# With the extensions of `make setup`. The lowest Cython still compiles the models that tests build.
# Of the hand-written extensions, it only checks that their C is valid.
test-lowest-quick: setup $(LOWEST)/installed
	@$(MAKE) --no-print-directory --silent -j2 $(HAND_WRITTEN:%.pyx=$(LOWEST)/c/%.checked)
	PYTHONPATH="$$PWD" $(LOWEST)/venv/bin/python -m pytest $(PARALLEL) $(QUICK_TESTS)

$(LOWEST)/c/%.checked: %.pyx $(EXTENSIONS) $(LOWEST)/installed
	mkdir -p $(@D)
	$(LOWEST)/venv/bin/cython $< -o $(@:.checked=.c)
	$(CC) -fsyntax-only -Igpsq/native -I"$$($(BIN)/python -c "$(PYTHON_HEADERS)")" $(@:.checked=.c)
	touch $@

lint: tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: | .venv/tools
	$(BIN)/python -m gpsq.cli.regenerate

benchmarks: tools
	$(BIN)/python -m benchmarks

figures: tools
	$(BIN)/python examples/paper_figures.py figures
	$(BIN)/python examples/companion_figures.py figures
	$(BIN)/python examples/burst_figure.py figures

clean:
	rm -rf .venv build dist figures gpsq.egg-info
	find gpsq -name '*.so' -delete
