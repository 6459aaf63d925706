# Other compilers, versions and machines. The Makefile includes this file.
#
#   test-clang      the tests on a build by Clang
#   test-lowest     the tests on the lowest declared versions, built with the lowest build tools,
#                   and with the 32-bit default integer that NumPy 1 has on Windows
#   test-newest     the tests on the newest Python in Debian testing
#   test-aarch64    the kernel and estimator tests on a cross build for ARM, under qemu-user
#   check-windows   compile the C for Windows, with mingw and with Clang's MSVC target
#   check-config    parse the configuration of the wheels, and validate the workflows
#
# They need Debian on x86-64, and the packages in tools/debian_packages.txt. Each has its own
# environment in .venv-NAME, and its own build in build/NAME. TESTS gives pytest's arguments.
# Run them one at a time, since they share Cython's output.

CLANG ?= clang
ARM_CC ?= aarch64-linux-gnu-gcc
UV = .venv-tools/bin/uv --quiet
ARM_PYTHON = build/python-aarch64
NEWEST_PYTHON = build/python-newest
PLATFORMS = clang lowest newest aarch64

.PHONY: $(PLATFORMS:%=test-%) check-windows check-config

.venv-tools/ready:
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/python -m pip --quiet install uv check-jsonschema 'cibuildwheel>=3.1,<4'
	touch $@

$(ARM_PYTHON)/python:
	tools/debian_python.sh $(@D) bookworm arm64 3.11 --with-source

$(NEWEST_PYTHON)/python:
	tools/debian_python.sh $(@D) testing amd64 newest

build/requirements.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) -c "import tomllib; system = tomllib.load(open('pyproject.toml', 'rb'))['build-system']; \
	print(*system['requires'], sep='\n')" > $@

# The lowest version with a wheel, of all that has a declared bound. The test tools have none, and
# take the highest versions that agree with these. Two are held back by hand, because their later
# versions need a newer SciPy or NumPy and do not declare it.
build/lowest.txt: build/requirements.txt .venv-tools/ready
	$(UV) pip compile --python $(PYTHON) --resolution lowest-direct --only-binary :all: --no-deps \
	    --no-header --no-annotate --extra plot pyproject.toml $< | tee $@
	printf '%s\n' 'pandas<3' 'pyarrow<26' >> $@

INTERPRETER = $(PYTHON)
.venv-newest/ready: INTERPRETER = $(NEWEST_PYTHON)/root/usr/bin/python
.venv-newest/ready: $(NEWEST_PYTHON)/python
.venv-aarch64/ready: INTERPRETER = $(ARM_PYTHON)/root/usr/bin/python
.venv-aarch64/ready: $(ARM_PYTHON)/python
.venv-lowest/ready: PINS = --constraint build/lowest.txt
.venv-lowest/ready: build/lowest.txt
$(PLATFORMS:%=.venv-%/ready): .venv-%/ready: build/requirements.txt .venv-tools/ready
	$(UV) venv --clear --python $(INTERPRETER) $(@D)
	$(UV) pip install --python $(@D)/bin/python $(PINS) \
	    -r pyproject.toml --extra test -r build/requirements.txt
	touch $@

BUILDER = .venv-$*/bin/python
build/clang/.built: SWITCHES = CC="$(CLANG)"
build/newest/.built: SWITCHES = CC="$(CC)" LDSHARED="$(CC) -shared"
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
test-clang test-newest: TESTS = --pyargs sklearn_mlsparse ./tests
test-lowest: TESTS = --pyargs sklearn_mlsparse ./tests --narrow-integers
$(PLATFORMS:%=test-%): VENV = .venv-$*
$(PLATFORMS:%=test-%): test-%: build/%/.built
	PYTHONPATH="$(CURDIR)/build/$*" $(BIN)/python -c "import sklearn_mlsparse as m; m.show_versions()"
	PYTHONPATH="$(CURDIR)/build/$*" $(PYTEST) $(TESTS)

check-windows: .venv-clang/ready $(ARM_PYTHON)/python
	.venv-clang/bin/python tools/compile_for_windows.py $(ARM_PYTHON)/source

check-config: .venv-tools/ready
	.venv-tools/bin/python tools/check_wheel_config.py
	.venv-tools/bin/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
