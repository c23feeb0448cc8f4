# `make run` and `make test` install all that they need into .venv first.
RANKS ?= 2
ARGS ?=
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: run test test-all lint docs install image

run: install
	"$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" -m qmc_dolfinx.run $(ARGS)

test: lint docs
	"$(BIN)/python" -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test-all: lint docs
	sh scripts/install.sh binary,test,docs,peers
	"$(BIN)/python" -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/.installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

# The manual, as a site in site/. A broken link fails it.
docs: .venv/.installed-test
	"$(BIN)/mkdocs" build --strict

image:
	sh scripts/image.sh $(ARGS)

install: .venv/.installed-binary

.venv/.installed-binary: pyproject.toml constraints.txt
	sh scripts/install.sh binary
	touch $@

.venv/.installed-test: .venv/.installed-binary
	sh scripts/install.sh binary,test,docs
	touch $@
