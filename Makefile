PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-long lint browser

demo: $(INSTALLED)
	$(BIN)/torchcr demo

test: lint browser
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not long"

test-long: $(INSTALLED)
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m long

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The report's tests open it in Chromium. Without one they skip, except in CI, where they fail.
browser:
	@if command -v chromium || command -v chromium-browser || command -v google-chrome; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends chromium \
		|| echo "Chromium could not be installed." >&2; \
	else echo "Install Chromium to run the browser tests too." >&2; fi >/dev/null

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@
