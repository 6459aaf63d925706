# Each target makes the virtual environment and the build that it needs.
#
#   demo          fit both estimators beside scikit-learn's
#   test          the tests and the docstrings' examples
#   lint          ruff, cython-lint, mypy and import-linter
#   doc           the manual and gallery, in doc/_build/html, and the manual's doctests
#   wheel         the sdist, and a wheel built from it, in dist/
#   demo-wheel    the demo on that wheel, in a fresh environment outside the checkout
#   test-checked  the tests on a build with bounds checks and baseline instructions
#   test-serial   the tests on a build without OpenMP
#   test-sets     the kernel tests with each instruction set that this processor has
#
# tools/platforms.mk has the targets for other compilers, versions and machines.
#
# The package is installed in editable mode. With FROM=wheel the wheel is used instead, so that
# checking the wheel and running the tests share one compilation. TESTS gives pytest's
# arguments for test-checked and test-serial.

PYTHON ?= python3
FROM ?= checkout
VENV ?= .venv$(if $(filter wheel,$(FROM)),-wheel)
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --quiet --disable-pip-version-check
BUILD_PIP = .venv-build/bin/python -m pip --quiet --disable-pip-version-check
TESTS ?= tests
KERNEL_TESTS = $(addprefix tests/covariance/,bcd/test_kernels.py bcd/test_solves.py dual graph \
    linalg problem/test_moments.py screening solve) $(addprefix tests/logistic/,design newton pcd problem)
# Two test processes share the cores, so their idle threads must sleep and not spin.
PYTEST = OMP_WAIT_POLICY=passive OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -q -n 2 --dist worksteal

CYTHON := $(shell find sklearn_mlsparse -name '*.pyx' -o -name '*.px[di]')
BUILD_INPUTS := pyproject.toml setup.py $(CYTHON) $(shell find sklearn_mlsparse -name '*.[ch]')
WHEEL_INPUTS := $(BUILD_INPUTS) MANIFEST.in $(shell find sklearn_mlsparse -name '*.py' -o -name '*.pyi')

# Import the installed package, and never the one that happens to be in the working directory.
export PYTHONSAFEPATH = 1

.PHONY: demo test lint doc wheel demo-wheel test-checked test-serial test-sets clean
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/built
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(PYTEST) --pyargs sklearn_mlsparse ./tests

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(CYTHON)
	$(BIN)/mypy
	PYTHONPATH=. $(BIN)/lint-imports --no-cache

doc: $(VENV)/with-doc
	$(BIN)/sphinx-build -q -W --keep-going -b html -d doc/_build/doctrees doc doc/_build/html
	$(BIN)/sphinx-build -W --keep-going -b doctest -d doc/_build/doctrees doc doc/_build/doctest

wheel: dist/.built

demo-wheel:
	$(MAKE) FROM=wheel VENV=.venv-wheel .venv-wheel/built
	folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && cp examples/demo.py "$$folder" \
	    && cd "$$folder" && "$(CURDIR)/.venv-wheel/bin/python" -I demo.py

test-checked test-serial: test-%: build/%/.built $(VENV)/with-test
	BUILD_VARIANT=$* PYTHONPATH="$(CURDIR)/build/$*" $(PYTEST) $(TESTS)

test-sets: $(VENV)/with-test
	sets=$$($(BIN)/python -c "from sklearn_mlsparse._runtime.instructions import BUILT, IN_USE; \
	print(*BUILT[: BUILT.index(IN_USE) + 1])") && for set in $$sets; do \
	    echo $$set; MLSPARSE_INSTRUCTION_SET=$$set $(PYTEST) $(KERNEL_TESTS) || exit; done

build/checked/.built: SWITCHES = MLSPARSE_BOUNDSCHECK=1 MLSPARSE_NO_DISPATCH=1
build/serial/.built: SWITCHES = MLSPARSE_NO_OPENMP=1
build/checked/.built build/serial/.built: $(WHEEL_INPUTS) .venv-build/ready
	rm -rf $(@D)
	$(SWITCHES) $(BUILD_PIP) install --no-deps --target $(@D) .
	touch $@

dist/.built: $(WHEEL_INPUTS) .venv-build/ready
	rm -rf dist *.egg-info
	.venv-build/bin/python -m build --quiet
	touch $@

.venv-build/ready:
	$(PYTHON) -m venv .venv-build
	$(BUILD_PIP) install build
	touch $@

ifeq ($(FROM),wheel)
$(VENV)/built: dist/.built
	$(PYTHON) -m venv --clear $(VENV)
	$(PIP) install dist/*.whl
	touch $@
else
$(VENV)/built: $(BUILD_INPUTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) install -e .
	touch $@
endif

# Add one extra's requirements. Asking pip for ".[extra]" would compile the package again.
$(VENV)/with-%: $(VENV)/built
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	print(*project['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(PIP) install -r $@.txt
	touch $@

include tools/platforms.mk

clean:
	rm -rf build dist wheelhouse *.egg-info .venv .venv-*
	rm -rf doc/_build doc/auto_examples doc/generated doc/sg_execution_times.rst
	find sklearn_mlsparse -name '*.so' -delete
