# Each target makes the virtual environment it needs. Choose a Python with PYTHON=python3.13.
PYTHON ?= python3
PYTEST = -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo docs test test-long test-slow test-oldest test-newest lint benchmark paper

demo: .venv-fast/ready
	.venv-fast/bin/python examples/demo.py

test: .venv-test/ready
	.venv-test/bin/python $(PYTEST)

test-long: .venv-test/ready
	.venv-test/bin/python $(PYTEST) -m 'long and not slow'

test-slow: .venv-test/ready
	.venv-test/bin/python -m pytest -m slow -rs

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python $(PYTEST) -m 'not slow'

test-newest: .venv-newest/ready
	.venv-newest/bin/python $(PYTEST) -m 'not slow'

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

benchmark: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

paper: .venv-paper/ready
	.venv-paper/bin/python examples/paper/reproduce.py build/paper $(ARGS)

# An old s3fs needs an old boto3. Left to find that out, pip would try hundreds of releases.
.venv-oldest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/pins.txt s3fs 'aiobotocore[boto3]<3'
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/pins.txt --editable '.[test]'
	touch $@

# anndata holds pandas back, so this goes without it, and its tests are skipped.
.venv-newest/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.[test]'
	$(@D)/bin/python -m pip uninstall --quiet --yes anndata
	$(@D)/bin/python -m pip install --quiet --upgrade pandas
	touch $@

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
