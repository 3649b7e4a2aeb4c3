BIN := .venv/bin
READY := .venv/ready

.PHONY: run install test test-slow lint bench check-install check-oldest source

run: $(READY)
	$(BIN)/fem-sdre run allen-cahn --out results/allen-cahn

install: $(READY)-dev

test: $(READY)-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(READY)-dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)-bench
	$(BIN)/python -m benchmarks $(ONLY)

check-install: $(READY)-dev
	sh tools/check-install.sh

check-oldest: $(READY)
	sh tools/check-oldest.sh

# Order-only below, so that every target says it and none is remade for it.
source:
	@sh tools/set-up.sh say

$(READY)-fenics: environment.yml constraints-conda.txt | source
	sh tools/set-up.sh fenics
	touch $@

$(READY): $(READY)-fenics pyproject.toml constraints.txt
	sh tools/set-up.sh package
	touch $@

$(READY)-dev: $(READY)-fenics pyproject.toml constraints.txt
	sh tools/set-up.sh package dev
	touch $(READY) $@

$(READY)-bench: $(READY)-dev
	sh tools/set-up.sh package dev,bench
	touch $@
