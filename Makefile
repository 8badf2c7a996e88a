# Each target makes the virtual environment it needs. Choose a Python with PYTHON=python3.13.
PYTHON ?= python3

.PHONY: demo test test-slow lint benchmark paper

demo: .venv-fast/ready
	.venv-fast/bin/python examples/demo.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n 2 --dist loadfile

test-slow: .venv-test/ready
	.venv-test/bin/python -m pytest -m slow -rs

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

benchmark: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ARGS)

paper: .venv-paper/ready
	.venv-paper/bin/python examples/paper/reproduce.py build/paper $(ARGS)

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
