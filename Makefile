# `make run` and `make test` install all that they need into .venv first.
RANKS ?= 2
ARGS ?=
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: run test test-all lint install image

run: install
	"$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" -m qmc_dolfinx.run $(ARGS)

test: lint
	"$(BIN)/python" -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test-all: lint
	sh scripts/install.sh binary,test,peers
	"$(BIN)/python" -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/.installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

image:
	sh scripts/image.sh $(ARGS)

install: .venv/.installed-binary

.venv/.installed-binary: pyproject.toml constraints.txt
	sh scripts/install.sh binary
	touch $@

.venv/.installed-test: .venv/.installed-binary
	sh scripts/install.sh binary,test
	touch $@
