# Every target does its own set-up, in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
SOURCES := pyproject.toml setup.py $(wildcard csrc/*/*)

.PHONY: demo test test-slow test-all test-floors lint asan bench

demo: $(VENV)/installed
	$(BIN)/katok demo $(if $(VIDEO),"$$VIDEO")

test: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

test-all: test test-slow

# The quick tests, in a second venv that has the lowest version of each dependency.
test-floors: build/floors.txt
	$(MAKE) test VENV=build/floors PIP_FLAGS="$(PIP_FLAGS) --constraint $<"

build/floors.txt: pyproject.toml
	mkdir -p build
	grep -oE '"[A-Za-z_-]+>=[0-9.]+' $< | grep -v setuptools | tr -d '"' | sed 's/>=/==/' | sort -u > $@

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The op tests, on a scratch copy of the kernels built with AddressSanitizer.
asan: $(VENV)/installed-dev
	rm -rf build/asan && mkdir -p build/asan && cp -r kernels/katok_kernels build/asan/
	CXXFLAGS="-fsanitize=address -O1" $(BIN)/python setup.py --quiet build_ext --build-lib build/asan
	PYTHONPATH=build/asan CXXFLAGS=-fsanitize=address ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/pytest -q tests/kernels -m "not slow" -k "(cpu or host) and not inductor and not opcheck and not compile"

bench: $(VENV)/installed-dev
	$(BIN)/pytest -q bench
	$(BIN)/python -m bench
	$(BIN)/python -m bench.report

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable ".[dev]"
	touch $(VENV)/installed $@
