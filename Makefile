PYTHON ?= python3
VENV ?= .venv

# Three processes suit two cores, since many tests wait on a server or the disk.
PYTEST = $(VENV)/bin/pytest -n 3 --dist worksteal

.PHONY: demo test test-slow test-all lint docs

demo: $(VENV)/.installed
	$(VENV)/bin/prefect-uq run examples/borehole/study.toml

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-test
	$(PYTEST)

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# Every page is read afresh, since the front page and the references depend on other files.
docs: $(VENV)/.installed-docs
	rm -rf site
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning docs site
	@echo "Open site/index.html"

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[test]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed
