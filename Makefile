PYTHON ?= python3
BIN := .venv/bin
# Or each process that a test starts would compile pandas again
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-lowest docs calibration lint benchmarks results

run: .venv/installed
	$(BIN)/simlab reproduce reps=500

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# simlab's own dependencies at their lower bounds, beside the newest test tools that go with those.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip compile -q --resolution lowest-direct --no-deps --extra dask --extra r pyproject.toml -o build/lowest/pins.txt
	$(BIN)/uv pip install -q --python build/lowest -c build/lowest/pins.txt -e '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/kernels build/lowest/bin/pytest -q -n 2 --dist worksteal

docs: .venv/installed
	$(BIN)/python -m pip install -q -e '.[docs]'
	$(BIN)/sphinx-build -q -W -c docs . build/site

# ROWS="sieve_iv/* */skewed" runs only some rows. A whole run rewrites the table in docs/calibration.md.
calibration: .venv/installed
	$(BIN)/python -m calibration $(if $(ROWS),$(foreach row,$(ROWS),'$(row)'),--write docs/calibration.md)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.everyday
	$(BIN)/python -m benchmarks.gallery
	$(BIN)/python -m benchmarks.simdesign
	$(BIN)/python -m benchmarks.explain
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.check
	$(BIN)/python -m benchmarks.own_estimator
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.waits

# Both readings in full. The replications and report.html stay in results/full-*, which git ignores.
# ENGEL=engel95.csv adds Figure 7.III of Chen and Pouzo.
results: results-matched results-stated

results-%: .venv/installed
	$(BIN)/simlab reproduce reading=$* out=results/full-$* $(if $(ENGEL),"data=$(ENGEL)")
	rm -rf results/$*
	mkdir -p results/$*/figures
	cp -R results/full-$*/comparison.csv results/full-$*/tables results/$*
	cp results/full-$*/figures/*.png results/$*/figures

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# uv takes a sixth of pip's time, but does not read pip's settings.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q --python $(BIN)/python -e '.[dev]' || $(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ .venv/installed
