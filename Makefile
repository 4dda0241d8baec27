PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs

demo: $(VENV)/.installed
	$(BIN)/cv2x demo

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	$(BIN)/python docs/tools/settings_pages.py
	$(BIN)/python docs/tools/site_pages.py
	$(BIN)/zensical build --strict --clean
	@echo "Open build/site/index.html"

$(VENV)/.installed: pyproject.toml constraints.txt
	@if [ "$$(uname -s)" = Linux ] && [ -z "$$PIP_EXTRA_INDEX_URL" ] && [ ! -d $(VENV) ]; then \
		echo "From PyPI, torch for Linux brings 2.7 GB of CUDA, which nothing here uses."; \
		echo "For its CPU build, press Ctrl-C and run:"; \
		echo "    PIP_EXTRA_INDEX_URL=https://download.pytorch.org/whl/cpu make $(MAKECMDGOALS)"; \
	fi
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	@# pip would compile on one core. Like pip, pass over files meant for another Python.
	$(BIN)/python -W ignore -m compileall -qq -j 0 $(VENV)/lib || true
	touch $@
