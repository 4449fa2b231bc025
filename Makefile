# Each target sets up what it needs in a local virtual environment.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := $(VENV)/lib/python*/site-packages
# Most targets build for this processor alone. Empty means for every instruction set.
ISAS ?= native
# What the tests run on: the checkout, built in place; or with INSTALL=wheel, the wheel.
INSTALL ?= build
# These run once more on each other build that the processor supports, and on aarch64.
NUMERICAL := tests/square tests/fit tests/interface/test_public_data.py
# Sanitized kernels are many times slower, so these are the tests in which memory can go wrong:
# edges of blocks and lanes, zeros, odd inputs, every call and route, C callers and threads.
SANITIZED := $(patsubst %,tests/square/test_%.py,blocked_kernels determinants same_bits streaming zeros) \
	tests/square/test_stacks.py::test_lengths_around_the_lane_width tests/fit/test_lstsq.py \
	tests/square/test_exact.py::test_any_spread_of_scales tests/square/test_exact.py::test_reported_system \
	tests/square/test_exact.py::test_parts_that_are_zero \
	tests/interface/test_inputs.py tests/interface/test_routes.py \
	tests/interface/test_invariance.py::test_heap_changes_no_bit \
	tests/hosts/test_compiled_callers.py::test_c_gets_a_status \
	tests/hosts/test_threads_and_signals.py::test_any_thread_count_gets_the_same_bits
# These run under Wine.
QUICK := tests/square/test_last_bit.py tests/square/test_growth_and_scaling.py \
	tests/square/test_inv_det_lq.py tests/square/test_same_bits.py tests/square/test_exact.py \
	tests/fit/test_lstsq.py tests/hosts/test_thread_limits.py::test_omp_num_threads
# Compiling every module of the test packages would take over a minute. Python compiles the few
# that are imported, and must be allowed to keep them.
PIP_INSTALL := install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
# Prints the requirements of the extras named after it.
REQUIREMENTS := $(BIN)/python -c 'import sys, tomllib; \
	extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
	print(*(r for name in sys.argv[1:] for r in extras[name] if "householder" not in r), sep="\n")'

.PHONY: build demo test test-full test-huge stress lint bench sanitize sanitize-quick clean
.PHONY: wheel windows windows-quick macos portability downstream
.SECONDARY:

demo: build
	$(BIN)/python -m householder

test: $(INSTALL) $(VENV)/extra-test
	$(BIN)/pytest -q -n auto

# What `test` leaves out: the largest sizes, the other cases of each sample, and the other builds.
test-full: ISAS =
test-full: $(INSTALL) $(VENV)/extra-test
	$(BIN)/pytest -q -n auto -m full
	for isa in $$($(BIN)/python -c 'import householder as h; c = h.config(); \
		print(*(name for name in c["supported_isas"] if name != c["isa"]))'); do \
		echo "On the $$isa build:"; HOUSEHOLDER_ISA=$$isa $(BIN)/pytest -q -n auto $(NUMERICAL) || exit; \
	done

test-huge: build $(VENV)/extra-test
	$(BIN)/pytest -q -m huge

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH=$(abspath $(BIN)):$$PATH cython-lint householder_core.pyx $$(find src -name '*.p[xy][dix]' ! -name '*.pyi')
	$(BIN)/mypy

bench: build $(VENV)/extra-bench
	$(BIN)/python benchmarks/compare.py $(ARGS)

sanitize: $(VENV)/extra-test
	bash .ci/sanitize $(BIN)/python address -n auto $(ARGS)

sanitize-quick: $(VENV)/extra-test
	bash .ci/sanitize $(BIN)/python address -n auto $(SANITIZED)

stress: build $(VENV)/extra-test
	$(BIN)/python tests/hosts/stress.py
	OMP_NUM_THREADS=4 bash .ci/sanitize $(BIN)/python thread tests/hosts/test_threads_and_signals.py -k same_bits

wheel: $(VENV)/extra-release
	bash .ci/wheel $(BIN)/python
	rm -f $(PACKAGES)/householder.pth
	$(BIN)/python -m pip install -q --force-reinstall --no-deps build/wheel/*.whl

portability: ISAS =
portability: build $(VENV)/extra-portability $(VENV)/extra-test
	bash .ci/portability $(BIN)/python
	CPPFLAGS="-Wno-psabi -include $(CURDIR)/.ci/avx512.h" HOUSEHOLDER_ISA=avx2 \
		bash .ci/sanitize $(BIN)/python address -n auto $(NUMERICAL)
	bash .ci/aarch64 $(BIN)/python $(NUMERICAL) tests/hosts/test_floating_point_mode.py

windows:
	bash .ci/windows test -n auto -m 'not huge'

windows-quick:
	PYTHON=$(PYTHON) HOUSEHOLDER_BUILD_ISAS=$(ISAS) \
		bash .ci/windows "pytest scipy psutil threadpoolctl python-flint" $(QUICK)

macos: $(VENV)/extra-portability
	bash .ci/macos $(BIN)/python

downstream: build $(VENV)/extra-downstream
	$(BIN)/python tests/hosts/downstream.py $(ARGS)

clean:
	rm -rf $(VENV) build dist src/*.egg-info
	find src -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv --without-pip $(VENV)

# The last line puts the checkout on the environment's path, in place of any installed wheel.
build: $(VENV)/tools
	HOUSEHOLDER_BUILD_ISAS=$(ISAS) $(BIN)/python setup.py -q egg_info build_ext --inplace
	@cd $(PACKAGES) && rm -rf householder householder-* && echo "$(CURDIR)/src" > householder.pth

# A pip that is already there is much quicker than ensurepip.
$(VENV)/tools: pyproject.toml | $(BIN)/python
	@$(BIN)/python -c 'import tomllib; \
		print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")' > $@.txt
	$(PYTHON) -m pip --python $(BIN)/python $(PIP_INSTALL) pip -r $@.txt || \
		{ $(BIN)/python -m ensurepip && $(BIN)/python -m pip install -q -r $@.txt; }
	touch $@

$(VENV)/extra-%: pyproject.toml | $(VENV)/tools
	@$(REQUIREMENTS) dask $* > $@.txt
	$(BIN)/python -m pip $(PIP_INSTALL) -r $@.txt
	touch $@
