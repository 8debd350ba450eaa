PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# Some quick files from across the package.
QUICK = $(addprefix tests/, \
	glm/test_newton.py glm/test_quadratic.py glm/test_solution.py lasso method \
	design/test_design.py sources/test_tables.py \
	fitting/test_rounds.py fitting/test_updating.py mixed/test_lme4.py inference/test_plots.py \
	results model/test_model.py sites/test_disclosure.py \
	cli/test_commands.py test_density.py test_external.py test_releases.py) \
	-k 'not spark and not dask'

.PHONY: demo test quick lint docs oldest

demo: $(VENV)/.installed
	$(BIN)/modac demo

test: $(VENV)/.tested
	$(PYTEST)

quick: $(VENV)/.tested
	$(PYTEST) $(QUICK)

lint: $(VENV)/.tested
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy modac

docs: $(VENV)/.documented
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build/html

# Every lower bound in pyproject.toml becomes a pin.
oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '[a-z-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml | sed 's/\[.*\]//; s/>=/==/' > .venv-oldest/pins
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/pins --editable '.[test]'
	touch .venv-oldest/.tested
	$(MAKE) test VENV=.venv-oldest

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "modac needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.tested: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.installed

$(VENV)/.documented: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed
