PYTHON ?= python3
VENV ?= .venv
PYTEST_FLAGS ?= -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test lint docs

demo: $(VENV)/installed
	$(VENV)/bin/gridsolve solve growth --set sectors=2 --accuracy 1e-3 --out "$$(mktemp -d)/growth"

test: $(VENV)/installed
	$(VENV)/bin/python -m pytest $(PYTEST_FLAGS)

lint: docs
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/installed-dev
	$(VENV)/bin/mkdocs build --strict --quiet

$(VENV)/installed: pyproject.toml
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[test]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --editable ".[test,dev]"
	touch $@
