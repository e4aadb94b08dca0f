PYTHON ?= python3
VENV ?= .venv
BENCH_SIDE ?= 256
WITH ?=
BIN := $(abspath $(VENV))/bin
RUN := PATH="$(BIN):$$PATH"

.PHONY: setup demo test lint reference bench

setup:
	@$(PYTHON) tools/install_stack.py --env "$(VENV)" --develop $(addprefix --with ,$(WITH))

demo: setup
	$(RUN) python examples/demo.py

# The tests start Python many times, which is slow without its bytecode.
test: WITH = halotools readers
test: setup
	$(RUN) PYTHONDONTWRITEBYTECODE= python -m pytest -n 2

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

reference: setup
	$(RUN) python tools/write_reference.py

bench: setup
	$(RUN) python benchmarks/run.py
	$(RUN) OMP_NUM_THREADS=1 python benchmarks/accuracy.py
	$(RUN) python benchmarks/full_size.py --side $(BENCH_SIDE)
