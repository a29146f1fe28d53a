PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Reordered, the files with a few long tests would come last, and leave a core idle.
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Installs skip compiling, so each process would otherwise parse its dependencies afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick verify extended examples planted notebooks docs outputs lint bench clean

demo: $(VENV)/.core
	$(BIN)/jaxregimes fit us_gdp_growth --horizon 8 --out demo --overwrite

test: $(VENV)/.test
	$(PYTEST) $(ARGS)

quick: $(VENV)/.test
	$(PYTEST) -m quick $(ARGS)

verify: $(VENV)/.test
	$(PYTEST) --dist worksteal -m "verify and not extended" $(if $(FAMILY),--family $(FAMILY)) $(ARGS)

extended: $(VENV)/.test
	$(PYTEST) --dist worksteal -m extended $(if $(FAMILY),--family $(FAMILY)) $(ARGS)

examples: $(VENV)/.test
	$(PYTEST) -m examples $(ARGS)

planted: $(VENV)/.test
	$(BIN)/python -m tests.planted $(ARGS)

notebooks: $(VENV)/.test
	$(BIN)/python notebooks/run.py $(ARGS)

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" mkdocs build

outputs: $(VENV)/.core
	$(BIN)/python docs/tools/outputs.py $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Start-up is timed, so it needs the bytecode that an ordinary install has.
bench: $(VENV)/.bench $(VENV)/.test
	$(if $(EXTRAS),$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]")
	-$(BIN)/python -m compileall -qq -j 0 $(VENV) jaxregimes
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv* .*_cache demo site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
