PYTHON ?= python3
# Colab's versions and the newest JAX need Python 3.13: from pyenv if it has one, else the PATH.
PYTHON_3_13 ?= $(firstword $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.13*/bin/python) python3.13)

PYTEST = -m pytest -q -n 2 --dist loadfile --sampled
# For other versions of JAX: each solver's answers, and all that leans on JAX's own workings.
SOLVERS = tests/stored tests/constraints/test_subject_to.py \
	$(addprefix tests/sweep/test_,checkpoint.py sweep.py threads.py) \
	$(addprefix tests/eig/test_,derivatives.py search.py transforms.py) \
	$(addprefix tests/solve/test_,cpu_kernel.py derivatives.py messages.py paper.py transforms.py)
# There, a test that comes in both precisions runs in float32 alone.
IN_FLOAT32 = -k "not float64"
# The oldest JAX compiles these soonest, and the oldest scikit-learn is Colab's too.
ON_OLDEST = tests/test_docs.py tests/estimators/test_scikit_learn.py
# Colab's JAX lies between the oldest and the newest. It runs the notebooks, and repeats only these.
PROGRAMS = tests/sweep/test_checkpoint.py tests/solve/test_cpu_kernel.py
# A network namespace with no way out. Other users than root need a user namespace to make one.
NO_NETWORK = unshare -n $(if $(filter 0,$(shell id -u)),,--map-root-user)
INSTALL = $(@D)/bin/python -m pip install --quiet

.PHONY: demo test test-slow test-all test-colab test-oldest test-newest test-gpu test-tpu \
	test-notebooks lint docs notebooks bench paper

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python $(PYTEST) -m "not slow"

test-slow: .venv-test/installed
	.venv-test/bin/python $(PYTEST) -m slow --ignore tests/notebooks $(addprefix --ignore ,$(ON_OLDEST))

test-all: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

test-colab: .venv-colab/installed
	.venv-colab/bin/python examples/demo.py
	.venv-colab/bin/python $(PYTEST) -m "not slow" $(PROGRAMS)

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python $(PYTEST) -m "not slow" $(IN_FLOAT32) $(SOLVERS)
	.venv-oldest/bin/python $(PYTEST) --dist worksteal $(ON_OLDEST)

test-newest: .venv-newest/installed
	.venv-newest/bin/python $(PYTEST) -m "not slow" $(IN_FLOAT32) $(SOLVERS)

# CI runs these two at the lowest priority, where a test may wait long for a core.
test-gpu: .venv-gpu/installed
	JAX_PLATFORMS=cpu .venv-gpu/bin/python -m pytest -q -n 2 \
		-o faulthandler_timeout=0 tests/accelerators/test_gpu_compiler.py

test-tpu: .venv-tpu/installed
	JAX_PLATFORMS=cpu $(NO_NETWORK) .venv-tpu/bin/python -m pytest -q --sampled \
		-o faulthandler_timeout=0 tests/accelerators/test_tpu_compiler.py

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
WANTED_oldest = --editable ".[sklearn,plot]" -r .ci/oldest.txt hypothesis pytest-xdist
WANTED_tpu = --editable . -r .ci/tpu.txt pytest
.venv-newest/installed .venv-tpu/installed: PYTHON = $(PYTHON_3_13)
.venv-oldest/installed: .ci/oldest.txt
.venv-gpu/installed: .ci/gpu.txt
.venv-tpu/installed: .ci/tpu.txt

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
