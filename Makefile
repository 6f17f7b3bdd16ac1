# `make demo` and `make test` create .venv on first use. PYTHON=... names the interpreter for it.
VENV ?= .venv
RANKS ?= 8
BIN := $(abspath $(VENV))/bin

.PHONY: install demo test lint clean

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" sh scripts/create_venv.sh "$(VENV)"
	"$(BIN)/python" -m pip install --quiet -c constraints.txt -e ".[dolfinx,test,lint]"
	@touch "$@"

demo: install
	"$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" demos/primal.py --plot results/demo.png $(ARGS)

test: install
	PATH="$(BIN):$$PATH" sh scripts/test.sh

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

clean:
	rm -rf "$(VENV)" build dist *.egg-info
