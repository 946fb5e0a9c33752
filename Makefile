PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint

run: .venv/installed
	$(BIN)/nfrx run $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

# mypy cannot follow the folder mapping in pyproject.toml, so it reads links laid out as installed.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf .venv/layout && mkdir -p .venv/layout/nfrx
	cd .venv/layout/nfrx && ln -s ../../../nfrx/* ../../../blocks ../../../flowgraphs ../../../tools .
	cd .venv/layout && ../bin/mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p nfrx

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ .venv/installed
