PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo quick test slow lint docs r notebooks

demo: .venv/installed
	$(BIN)/rema-bayes fit models/goa_thornyhead/22.2.c.toml --out demo_results

quick: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m quick

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir .pytest_cache/docs/trees . site

r: .venv/installed
	rm -rf .pytest_cache/r && mkdir -p .pytest_cache/r
	cd .pytest_cache/r && R CMD build ../../r && RETICULATE_PYTHON="$(CURDIR)/$(BIN)/python" \
		R CMD check --no-manual --run-donttest remabayes_*.tar.gz
	! grep WARNING .pytest_cache/r/remabayes.Rcheck/00check.log
	R_LIBS=.pytest_cache/r/remabayes.Rcheck \
		Rscript -e 'found <- lintr::lint_dir("r"); print(found); quit(status = length(found) > 0)'

notebooks: .venv/installed-dev
	TQDM_DISABLE=1 PYTHONWARNINGS="ignore:IProgress not found,ignore::FutureWarning:arviz" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev,docs]"
	touch $@ .venv/installed
