PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow release-check lint site gallery experiments benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxctmc sensitivity vilar --of R --time 10 --paths 16384 --seed 1 --plot sensitivities.png
	@echo "The plot is in sensitivities.png"

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not release" $(FLAGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not release" $(FLAGS)

release-check: $(VENV)/.dev
	$(PYTEST) $(FLAGS)
	.ci/installed 3.11 "" "jax==0.10.0"
	.ci/installed 3.14 "[bayes,dask]"
	$(BIN)/python -m experiments --full

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

site: $(VENV)/.dev
	$(BIN)/mkdocs build $(FLAGS)

gallery: $(VENV)/.dev
	$(BIN)/python -m tools.manual

experiments: $(VENV)/.dev
	$(BIN)/python -m experiments $(FLAGS)

benchmark: $(VENV)/.bench
	$(BIN)/python -m experiments.benchmark $(FLAGS)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[$*]"
# The tests use only its Perl program, and not the notebook server and the simulators that it asks for.
	$(BIN)/pip install -q --no-deps bionetgen
	touch $@
