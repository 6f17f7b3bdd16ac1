# Each target creates .venv on first use, by scripts/install.sh, which reads DOLFINX and PYTHON.
# The demo takes a rank for each core, up to 8.
VENV ?= .venv
RANKS ?= $(shell seq $$(getconf _NPROCESSORS_ONLN) | head -n 8 | tail -n 1)
BIN := $(abspath $(VENV))/bin
# DOLFINx takes its C compiler from the PATH, and conda-forge's build brings its own.
ACTIVE = PATH="$(BIN):$$PATH"
INSTALL = "$(BIN)/python" -m pip install --quiet --no-compile --no-build-isolation \
	--root-user-action ignore -c constraints.txt -e
# Python compiles these once, for all ranks. pip would compile every module, which takes far longer.
WARM_UP = import dolfinx_qodg.studies, matplotlib.figure, matplotlib.backends.backend_agg
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint docs clean

install: $(VENV)/.installed

$(VENV)/.runs: pyproject.toml environment.yml requirements-wheel.txt
	@DOLFINX="$(DOLFINX)" PYTHON="$(PYTHON)" sh scripts/install.sh "$(VENV)"
	$(INSTALL) .
	"$(BIN)/python" -c "$(WARM_UP)"
	@touch "$@"

$(VENV)/.installed: $(VENV)/.runs constraints.txt
	$(INSTALL) ".[test,lint]"
	@touch "$@"

$(VENV)/.docs-installed: $(VENV)/.installed
	$(INSTALL) ".[docs]"
	@touch "$@"

demo: $(VENV)/.runs
	$(ACTIVE) mpirun -n $(RANKS) python demos/primal.py --plot results/demo.png $(ARGS)

test: install
	$(ACTIVE) sh scripts/test.sh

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
