PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow lint site gallery experiments benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxctmc sensitivity vilar --of R --time 10 --paths 16384 --seed 1 --plot sensitivities.png
	@echo "The plot is in sensitivities.png"

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(FLAGS)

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
	touch $@
