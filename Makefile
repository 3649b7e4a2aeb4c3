BIN := .venv/bin
READY := .venv/ready

.PHONY: run install test test-slow lint bench check-install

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

$(BIN)/pip:
	python=$$(sh tools/find-python.sh) && "$$python" -m venv .venv

$(READY): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[wheels]'
	touch $@

$(READY)-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[wheels,dev]'
	touch $(READY) $@

$(READY)-bench: $(READY)-dev
	$(BIN)/pip install --quiet -c constraints.txt -e '.[wheels,dev,bench]'
	touch $@
