PYTHON ?= python3
# Colab's versions and the newest JAX need Python 3.13: from pyenv if it has one, else the PATH.
PYTHON_3_13 ?= $(firstword $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.13*/bin/python) python3.13)

PYTEST = -m pytest -q -n 2 --dist loadfile --sampled
# For other versions of JAX: each solver's answers, and all that leans on JAX's own workings.
SOLVERS = tests/stored tests/sweep tests/constraints/test_subject_to.py \
	$(addprefix tests/eig/test_,derivatives.py search.py transforms.py) \
	$(addprefix tests/solve/test_,cpu_kernel.py derivatives.py messages.py paper.py transforms.py)
ON_COLAB = tests/test_docs.py tests/estimators/test_scikit_learn.py
INSTALL = $(@D)/bin/python -m pip install --quiet

.PHONY: demo test test-slow test-all test-colab test-newest test-gpu test-notebooks lint docs notebooks bench paper

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python $(PYTEST) -m "not slow"

test-slow: .venv-test/installed
	.venv-test/bin/python $(PYTEST) -m slow --ignore tests/notebooks $(addprefix --ignore ,$(ON_COLAB))

test-all: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

test-colab: .venv-colab/installed
	.venv-colab/bin/python examples/demo.py
	.venv-colab/bin/python $(PYTEST) -m "not slow" $(SOLVERS)
	.venv-colab/bin/python $(PYTEST) --dist worksteal $(ON_COLAB)

test-newest: .venv-newest/installed
	.venv-newest/bin/python $(PYTEST) -m "not slow" $(SOLVERS)

test-gpu: .venv-gpu/installed
	JAX_PLATFORMS=cpu .venv-gpu/bin/python -m pytest -q -n 2 tests/accelerators/test_gpu_compiler.py

test-notebooks: .venv-colab/installed
	.venv-colab/bin/python -m pytest -q -n 2 tests/notebooks

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-docs/installed
	.venv-docs/bin/python -m sphinx -q -E -W --keep-going -c docs -d site/.doctrees . site
	cp site/README.html site/index.html

notebooks: .venv-test/installed
	.venv-test/bin/python -m tests.notebooks.refresh

bench: .venv-bench/installed
	$(if $(JAX),.venv-bench/bin/python -m pip install --quiet "$(JAX)")
	.venv-bench/bin/python -m benchmarks $(ARGS)

paper: .venv-demo/installed
	.venv-demo/bin/python -m benchmarks.paper $(ARGS)

WANTED_demo = --editable ".[sklearn,plot]"
WANTED_test = --editable ".[test]"
WANTED_docs = --editable ".[docs]"
WANTED_bench = --editable ".[bench]"
WANTED_newest = --editable ".[test]"
WANTED_gpu = --editable . -r .ci/gpu.txt pytest pytest-xdist
.venv-newest/installed: PYTHON = $(PYTHON_3_13)

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(INSTALL) $(WANTED_$*)
	touch $@

# chex asks for a newer toolz than Colab has, and runs without it.
.venv-colab/installed: pyproject.toml .ci/colab.txt
	$(PYTHON_3_13) -m venv $(@D)
	$(INSTALL) -r .ci/colab.txt hypothesis pytest-xdist
	$(INSTALL) --no-deps chex==0.1.90
	$(INSTALL) -c .ci/colab.txt --editable ".[sklearn,plot]"
	touch $@
