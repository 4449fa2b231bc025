# Each target sets up what it needs in a local virtual environment.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py householder_core.pyx \
	$(wildcard src/kernels/* src/householder/*.py src/householder/*.pyi)
# These run once more on each other build that the processor supports.
PER_BUILD := tests/test_lapack_ratios.py tests/test_hard_cases.py tests/test_stacks.py \
	tests/test_accuracy.py tests/test_public_data.py tests/test_factorization.py \
	tests/test_inv_det_lq.py tests/test_lstsq.py tests/test_streaming.py
# Prints the requirements of the extras named after it.
REQUIREMENTS := $(BIN)/python -c 'import sys, tomllib; \
	extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
	print(*(r for name in sys.argv[1:] for r in extras[name] if "householder" not in r), sep="\n")'

.PHONY: demo test test-huge lint bench sanitize wheel portability clean
.SECONDARY:

demo: $(VENV)/installed
	$(BIN)/python -m householder

test: $(VENV)/installed $(VENV)/extra-test
	$(BIN)/pytest -q
	for isa in $$($(BIN)/python -c 'import householder as h; c = h.config(); \
		print(*(name for name in c["supported_isas"] if name != c["isa"]))'); do \
		echo "On the $$isa build:"; HOUSEHOLDER_ISA=$$isa $(BIN)/pytest -q $(PER_BUILD) || exit; \
	done

test-huge: $(VENV)/installed $(VENV)/extra-test
	$(BIN)/pytest -q -m huge

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH=$(abspath $(BIN)):$$PATH cython-lint householder_core.pyx $(wildcard src/kernels/*.p??)
	$(BIN)/mypy

bench: $(VENV)/installed $(VENV)/extra-bench
	$(BIN)/python benchmarks/compare.py $(ARGS)

sanitize: $(VENV)/extra-test
	bash .ci/sanitize $(BIN)/python

wheel: $(VENV)/extra-release
	bash .ci/wheel $(BIN)/python

portability: $(VENV)/installed
	bash .ci/portability $(BIN)/python

clean:
	rm -rf $(VENV) build dist src/*.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	rm -rf build/lib.* build/temp.*
	$(BIN)/python -m pip install -q .
	touch $@

$(VENV)/extra-%: pyproject.toml | $(BIN)/python
	$(REQUIREMENTS) dask $* > $@.txt
	$(BIN)/python -m pip install -q -r $@.txt
	touch $@
