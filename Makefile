# Each target sets up what it needs, in .venv.
PYTHON ?= python3
# Processes for the tests. Their threads sleep when idle, since they share the cores.
JOBS ?= 2
# A commit to compare with. The gate has its own default, and asv takes the parent.
BASE ?=
MACHINE ?= $(shell uname -n)
RANGE ?= HEAD~2..HEAD
# For a loss and two of the peers. Name a CPU build here if yours would bring CUDA with it.
TORCH ?= torch==2.13.0
BIN := .venv/bin
CYTHON := $(wildcard bench_ot/*.p[yx][xd] bench_ot/_kernels/*/*.p[yx][xd])
SOURCES := pyproject.toml setup.py $(CYTHON) $(wildcard bench_ot/_kernels/*/*.[ch])
# Where these two are set they slow NumPy, which would flatter us.
MEASURE := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
ASV := $(MEASURE) $(BIN)/asv

.PHONY: demo docs test test-slow test-minimums sweep lint gate baseline tune ablation losses peers speed standings rematch standings-records bench bench-compare bench-history bench-machine bench-track bench-workloads

demo: .venv/.built
	$(BIN)/bench-ot compare mnist

# From nothing each time, since an incremental build does not repeat its warnings.
docs: .venv/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

# Many tests start a process, which should not compile the package again.
test test-slow: .venv/.test .venv/.dask .venv/.suite .venv/.bench
	$(BIN)/python -m compileall -q bench_ot
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest --numprocesses=$(JOBS) --dist=worksteal -m "$(MARKED)" $(PYTEST_FLAGS)
test: MARKED = not slow
test-slow: MARKED = slow
test-slow: .venv/.docs

test-minimums:
	PYTHON=$(PYTHON) TORCH=$(TORCH) .ci/minimums --numprocesses=$(JOBS) --dist=worksteal $(PYTEST_FLAGS)

sweep: .venv/.built
	$(BIN)/python -m tests.sweep_unequal $(SWEEP_FLAGS)
	$(BIN)/python -m tests.sweep $(SWEEP_FLAGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(CURDIR)/$(BIN):$$PATH" cython-lint $(CYTHON) docs/examples/*.pyx
	$(BIN)/mypy
	$(BIN)/lint-imports

# The base's build has its bytecode, so the working tree needs its own.
gate: .venv/.built
	$(BIN)/python -m compileall -q bench_ot
	$(BIN)/python -m benchmarks.gate $(if $(BASE),--base $(BASE)) $(GATE_FLAGS)

baseline:
	$(MAKE) gate GATE_FLAGS=--accept

bench-workloads: .venv/.test
	$(BIN)/python -m compileall -q bench_ot
	.ci/compare-workloads $(BASE)

tune: .venv/.built
	$(BIN)/python -m benchmarks.scripts.tune

ablation: .venv/.built
	$(MEASURE) $(BIN)/python -m benchmarks.scripts.ablation

losses: .venv/.torch .venv/.jax

peers: .venv/.ott .venv/.regot .venv/.geomloss .venv/.mdot

speed: .venv/.bench losses peers .venv/keops
	$(MEASURE) $(BIN)/python -m benchmarks.speed $(SECTIONS) $(SPEED_FLAGS)

standings: .venv/.built
	$(BIN)/python -m benchmarks.scripts.standings

rematch: .venv/.suite
	$(MEASURE) $(BIN)/python -m benchmarks.scripts.rematch --publish

standings-records: .venv/.suite peers
	$(MEASURE) $(BIN)/python -m benchmarks.scripts.suite_records --workers $(JOBS)

bench-machine: .venv/.bench
	test -f ~/.asv-machine.json && grep -q "\"$$(uname -n)\"" ~/.asv-machine.json || $(ASV) machine --yes

bench: bench-machine
	$(ASV) run --python=same --quick --show-stderr $(ASV_FLAGS)

bench-compare: bench-machine
	$(ASV) continuous --factor 1.3 --interleave-rounds --show-stderr $(ASV_FLAGS) $(or $(BASE),HEAD~1) HEAD

bench-history: bench-machine
	$(ASV) run --skip-existing-successful $(ASV_FLAGS) $(RANGE)
	$(ASV) publish

bench-track: .venv/.bench
	$(MEASURE) .ci/track $(BIN)/asv "$(MACHINE)" $(ASV_FLAGS)

# An editable install never rebuilds itself, so it depends on the kernels' sources.
.venv/.built: $(SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[mnist]"
	touch $@

.venv/.geomloss .venv/.mdot: | .venv/.torch
.venv/.torch: | .venv/.built
	$(BIN)/pip install --quiet $(TORCH)
	touch $@

# For GeomLoss's multiscale solver. Apart from the rest, since POT would load it on import.
.venv/keops: | .venv/.built
	$(BIN)/pip install --quiet --no-deps --target $@ pykeops keopscore pybind11

# An extra's packages, without compiling the kernels again.
.venv/.%: pyproject.toml | .venv/.built
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@
