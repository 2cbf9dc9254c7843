VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo test lint types imports

install: $(VENV)/.has-kafka

demo: install
	$(BIN)/stalewatch demo

# Many tests wait on a server or a process, so three workers fill two cores.
test: $(VENV)/.has-test
	$(BIN)/pytest -n 3

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) types imports

types: build/types
	cd $< && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p stalewatch

imports: build/types
	cd $< && $(abspath $(BIN))/lint-imports --config ../../pyproject.toml --no-cache --no-logo

# Neither tool can follow setuptools' package-dir mapping, so give them the installed shape.
build/types:
	@mkdir -p $@/stalewatch
	@for part in core connectors stream; do ln -sfn ../../../$$part $@/stalewatch/$$part; done

$(VENV)/.has-%: pyproject.toml
	@sh deploy/venv.sh "$(VENV)" "$(PYTHON)"
	@echo "stalewatch: installing it, with its $* packages from PyPI, into $(VENV)." >&2
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
