PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml constraints.txt CMakeLists.txt \
	$(wildcard proto/* dsdn_core/policies/native/* te_solver/native/*.* te_solver/lp/native/*.* dsdn_router/bpf/*.[ch] dsdn_router/bpf/CMakeLists.txt dsdn_router/native/* dsdn_lab/native/*)
PIP_INSTALL := PIP_CONSTRAINT=constraints.txt $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: install demo test test-slow test-slow-emulated test-slow-native lint interop clean

install: .venv/installed

demo: install
	$(BIN)/dsdn demo

# Most tests wait for processes and packets. Those of one file may share a lab.
test: .venv/test-tools
	$(BIN)/pytest -m "not slow" --dist loadfile --numprocesses 3

# The emulated kernel takes one core for as long as all the rest take the other.
test-slow: .venv/test-tools
	$(MAKE) --jobs=2 --output-sync test-slow-emulated test-slow-native

test-slow-emulated:
	$(BIN)/pytest -m slow tests/debian

test-slow-native:
	$(BIN)/pytest -m slow --ignore=tests/debian

lint: .venv/test-tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

interop: .venv/test-tools
	interop/install.sh
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest interop

clean:
	rm -rf .venv build dist dsdn_core/proto/*_pb2* dsdn_core/policies/*.so te_solver/*.so te_solver/lp/*.so dsdn_router/ebpf/*.so dsdn_router/bpf/*.bpf.o \
		dsdn_lab/lab/*.so dsdn_lab/lab/*.bpf.o

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip, os, sys, sysconfig; \
		sys.exit(sys.version_info < (3, 11) or not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' \
		2>/dev/null && command -v $(firstword $(CXX)) >/dev/null || { \
		echo "dSDN needs Python 3.11 or later, with venv and headers, and a C++ compiler."; \
		echo "On Debian or Ubuntu: apt install python3-venv python3-dev g++"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(PIP_INSTALL) --editable .
	$(BIN)/python -m compileall -q dsdn_* te_solver
	touch $@

# Reads the list from pyproject.toml, since installing `.[test]` would build the package again.
.venv/test-tools: .venv/installed
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		print(*project["optional-dependencies"]["test"], sep="\n")' > $@.txt
	$(PIP_INSTALL) --requirement $@.txt
	touch $@
