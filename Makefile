PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMPILED := build/compiled
# Python as it finds the compiled build. So do the processes that it starts, wherever they run.
COMPILED_PYTHON := cd $(COMPILED) && PYTHONPATH="$$PWD" "$(abspath $(BIN))/python"
COMPILED_TESTS ?= tests/core tests/schedulers tests/lab tests/release tests/traffic/test_tables.py \
	tests/traffic/test_workloads.py tests/daemon tests/ip/test_udp.py tests/ip/test_tun.py \
	--ignore tests/daemon/test_page.py --ignore tests/lab/test_report.py
# A file's tests share set-up, and tests/conftest.py puts the files in order.
BY_FILE := --dist loadfile --no-loadscope-reorder -m "not slow"

# Modules are compiled when first used, and kept, since tests start switchd hundreds of times.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-slow compiled test-compiled lint bench soak fuzz pins

demo: $(VENV)/.has-base
	$(BIN)/switchd serve --demo --rate 200

quick: $(VENV)/.has-test
	$(BIN)/pytest -n 2 $(BY_FILE) --quick

# Tests wait a good part of the time, so even two cores can serve six workers.
test: $(VENV)/.has-test
	$(BIN)/pytest -n 6 $(BY_FILE)

# The package as pip installs it, beside copies of the tests and of what they read.
compiled: | $(BIN)/python
	rm -rf $(COMPILED)
	SWITCHD_BUILD=compiled $(BIN)/python -m pip install --quiet --no-deps --target $(COMPILED) .
	cp -R tests benchmarks fuzz docs deploy README.md LICENSE Dockerfile docker-compose.yml \
		hatch_build.py pyproject.toml $(COMPILED)

test-compiled: $(VENV)/.has-test compiled
	$(COMPILED_PYTHON) -m pytest -n 3 $(BY_FILE) --compiled $(COMPILED_TESTS)

test-slow: $(VENV)/.has-test compiled
	$(COMPILED_PYTHON) -m pytest -n 4 --maxschedchunk 1 -m slow --compiled

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs wrk, mosquitto, iperf3, ffmpeg and root. ONLY="http clock" runs just those.
bench: $(VENV)/.has-test $(VENV)/.has-bench compiled
	$(COMPILED_PYTHON) -m benchmarks $(ONLY)

# Needs mosquitto, faketime and root. ONLY=gateway runs just that, with its share of the packets.
SOAK_PACKETS ?= 10000000
soak: $(VENV)/.has-test compiled
	$(COMPILED_PYTHON) -m benchmarks.soak --packets $(SOAK_PACKETS) $(ONLY)

# FUZZ_SECONDS is the time for each parser.
FUZZ_SECONDS ?= 30
fuzz: $(VENV)/.has-test $(VENV)/.has-fuzz
	$(BIN)/python -m fuzz --seconds $(FUZZ_SECONDS)

# The image's pinned dependencies. Needs uv.
pins:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--no-emit-package iotcore pyproject.toml --output-file deploy/image/requirements.txt
	$(PYTHON) -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb")); \
		print(*p["build-system"]["requires"], *p["tool"]["switchd"]["compile"]["requires"], sep="\n")' \
		| uv pip compile --quiet --universal --python-version 3.11 --no-header \
		--no-annotate - --output-file deploy/image/build-requirements.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Collecting the tests compiles the modules that they use, which each worker would otherwise do.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter base,$*),,[$*])"
	$(if $(filter test,$*),-$(BIN)/pytest --collect-only >/dev/null)
	touch $@
