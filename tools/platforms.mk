# Other compilers, versions and machines. The Makefile includes this file.
#
#   test-clang      the tests on a build by Clang
#   test-lowest     the tests on the lowest declared versions, built with the lowest build tools
#   test-newest     the tests on a newer Python and the newest libraries, with bounds checks
#   test-no-gil     the tests of threads on free-threaded Python, from conda-forge by micromamba
#   test-aarch64    the kernel and estimator tests on a cross build for ARM, under qemu-user
#   check-windows   compile the C for Windows, with mingw and with Clang's MSVC target
#   check-config    parse the configuration of the wheels, and validate the workflows
#
# test-newest installs what it needs. Most others need Debian on x86-64, and the packages in
# tools/debian_packages.txt. Each has its own environment in .venv-NAME, and its own build in
# build/NAME. TESTS gives pytest's arguments. Run them one at a time: they share Cython's output.

CLANG ?= clang
ARM_CC ?= aarch64-linux-gnu-gcc
UV = .venv-tools/bin/uv --quiet
ARM_PYTHON = build/python-aarch64
NEWEST_PYTHON = build/python-newest
PLATFORMS = clang lowest newest no-gil aarch64

.PHONY: $(PLATFORMS:%=test-%) check-windows check-config

.venv-tools/ready:
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/python -m pip --quiet install uv check-jsonschema 'cibuildwheel>=3.1,<4'
	touch $@

$(ARM_PYTHON)/python:
	tools/debian_python.sh $(@D) bookworm arm64 3.11 --with-source

$(NEWEST_PYTHON)/python:
	tools/newest_python.sh $(@D)

build/python-no-gil/bin/python:
	micromamba create --quiet --yes --prefix "$(CURDIR)/build/python-no-gil" \
	    --override-channels --channel conda-forge python-freethreading=3.14

build/requirements.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) -c "import tomllib; system = tomllib.load(open('pyproject.toml', 'rb'))['build-system']; \
	print(*system['requires'], sep='\n')" > $@

# The lowest version with a wheel, of all that has a declared bound. The test tools have none, and
# take the highest versions that agree with these. Three are held back by hand, because their later
# versions need a newer SciPy, NumPy or narwhals and do not declare it.
build/lowest.txt: build/requirements.txt .venv-tools/ready
	$(UV) pip compile --python $(PYTHON) --resolution lowest-direct --only-binary :all: --no-deps \
	    --no-header --no-annotate --extra plot pyproject.toml $< | tee $@
	printf '%s\n' 'pandas<3' 'pyarrow<26' 'polars<1.33' >> $@

INTERPRETER = $(PYTHON)
EXTRAS = --extra test
.venv-newest/ready: INTERPRETER = $$(realpath $(NEWEST_PYTHON)/python)
.venv-newest/ready: $(NEWEST_PYTHON)/python
.venv-no-gil/ready: INTERPRETER = build/python-no-gil/bin/python
.venv-no-gil/ready: EXTRAS = --extra plot pytest pytest-xdist
.venv-no-gil/ready: build/python-no-gil/bin/python
.venv-aarch64/ready: INTERPRETER = $(ARM_PYTHON)/root/usr/bin/python
.venv-aarch64/ready: $(ARM_PYTHON)/python
.venv-lowest/ready: PINS = --constraint build/lowest.txt
.venv-lowest/ready: build/lowest.txt
$(PLATFORMS:%=.venv-%/ready): .venv-%/ready: build/requirements.txt .venv-tools/ready
	$(UV) venv --clear --python $(INTERPRETER) $(@D)
	$(UV) pip install --python $(@D)/bin/python $(PINS) \
	    -r pyproject.toml $(EXTRAS) -r build/requirements.txt
	touch $@

BUILDER = .venv-$*/bin/python
build/clang/.built: SWITCHES = CC="$(CLANG)"
# These Pythons were built elsewhere, and their own compiler and flags need not suit this machine.
build/newest/.built build/no-gil/.built: SWITCHES = MLSPARSE_BOUNDSCHECK=1 MLSPARSE_NO_DISPATCH=1 \
    CC="$(CC)" LDSHARED="$(CC) -shared" CFLAGS=-fno-lto
# Cython would crawl under the emulator, so this machine's Python builds for the other's headers.
build/aarch64/.built: BUILDER = .venv-clang/bin/python
build/aarch64/.built: .venv-clang/ready
build/aarch64/.built: SWITCHES = CC="$(ARM_CC)" LDSHARED="$(ARM_CC) -shared" \
    CPPFLAGS=-I$(ARM_PYTHON)/root/usr/include/python SETUPTOOLS_EXT_SUFFIX=.so
$(PLATFORMS:%=build/%/.built): build/%/.built: $(WHEEL_INPUTS) .venv-%/ready
	mkdir -p $(@D) && find $(@D) -name '*.py' -delete
	$(SWITCHES) $(BUILDER) setup.py --quiet build --build-lib $(@D) --build-temp build/objects-$*
	touch $@

# Graviton 2, which has the dot-product instructions. On qemu's default processor, which has SVE,
# SciPy 1.17's own ssyrk gives wrong results.
test-aarch64: export QEMU_CPU = neoverse-n1
test-aarch64: TESTS = $(KERNEL_TESTS) tests/covariance/test_estimator.py \
    tests/logistic/test_estimator.py tests/runtime/test_loading.py
test-clang test-lowest test-newest: TESTS = --pyargs sklearn_mlsparse ./tests
test-newest test-no-gil: export BUILD_VARIANT = checked
test-no-gil: TESTS = $(addprefix tests/runtime/test_,free_threading.py tasks.py threads.py)
$(PLATFORMS:%=test-%): VENV = .venv-$*
$(PLATFORMS:%=test-%): test-%: build/%/.built
	PYTHONPATH="$(CURDIR)/build/$*" $(BIN)/python -c "import sklearn_mlsparse as m; m.show_versions()"
	PYTHONPATH="$(CURDIR)/build/$*" $(PYTEST) $(TESTS)

check-windows: .venv-clang/ready $(ARM_PYTHON)/python
	.venv-clang/bin/python tools/compile_for_windows.py $(ARM_PYTHON)/source

check-config: .venv-tools/ready
	.venv-tools/bin/python tools/check_wheel_config.py
	.venv-tools/bin/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
