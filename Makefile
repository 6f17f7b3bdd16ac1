# Each target creates .venv on first use. PYTHON=... names the interpreter for it.
# The demo takes a rank for each core, up to 8.
VENV ?= .venv
RANKS ?= $(shell seq $$(getconf _NPROCESSORS_ONLN) | head -n 8 | tail -n 1)
BIN := $(abspath $(VENV))/bin
INSTALL = "$(BIN)/python" -m pip install --quiet --no-compile -c constraints.txt -e
# Python compiles these once, for all ranks. pip would compile every module, which takes far longer.
WARM_UP = import dolfinx_qodg.studies, matplotlib.figure, matplotlib.backends.backend_agg
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint docs clean

install: $(VENV)/.installed

$(VENV)/.runs: pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" sh scripts/create_venv.sh "$(VENV)"
	$(INSTALL) ".[dolfinx]"
	"$(BIN)/python" -c "$(WARM_UP)"
	@touch "$@"

$(VENV)/.installed: $(VENV)/.runs
	$(INSTALL) ".[test,lint]"
	@touch "$@"

$(VENV)/.docs-installed: $(VENV)/.installed
	$(INSTALL) ".[docs]"
	@touch "$@"

demo: $(VENV)/.runs
	"$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" demos/primal.py --plot results/demo.png $(ARGS)

test: install
	PATH="$(BIN):$$PATH" sh scripts/test.sh

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

# From scratch, as an incremental build would not repeat the warnings of unchanged pages.
docs: $(VENV)/.docs-installed
	rm -rf build/docs
	"$(BIN)/python" -m sphinx -M html docs build/docs --quiet --fail-on-warning
	@echo "The manual is build/docs/html/index.html."

clean:
	rm -rf "$(VENV)" build dist *.egg-info
