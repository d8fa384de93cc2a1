PYTHON ?= python3

.PHONY: demo test lint bench paper

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/installed
	$(if $(JAX),.venv-bench/bin/python -m pip install --quiet "$(JAX)")
	.venv-bench/bin/python -m benchmarks $(ARGS)

paper: .venv-demo/installed
	.venv-demo/bin/python -m benchmarks.paper $(ARGS)

EXTRAS_demo = sklearn,plot
EXTRAS_test = test
EXTRAS_bench = bench

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS_$*)]"
	touch $@
