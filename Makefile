VENV := .venv
BIN := $(VENV)/bin
RANKS ?= 1
# Seconds after which a test run counts as hung.
LIMIT ?= 1200

# On hosts with an RDMA card that guests may not open, MPI crashes unless kept to one machine.
export UCX_TLS ?= self,sm,tcp
# Waiting ranks spin, which starves the others when there are more ranks than cores.
YIELD := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100
PYTEST := $(BIN)/python -m pytest -q

.PHONY: install demo test test-all test-parallel test-complex lint docs bench

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	scripts/install $(VENV) fenicsx,test,lint
	touch $@

demo: install
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/python demos/steel_plate.py $(if $(DATA),--data "$(DATA)") $(ARGS)

# Every feature on one rank, with the docstrings' examples, and the quicker parallel cases on three.
test: install
	timeout $(LIMIT) $(PYTEST) --numprocesses 2 --dist worksteal -m "not long"
	$(YIELD) timeout $(LIMIT) $(BIN)/mpiexec -n 3 $(PYTEST) tests -m "parallel and not long"

# These make thousands of small collective calls, so in CI their short tests stand for them in parallel.
SLOW_IN_PARALLEL := $(addprefix --ignore=tests/,demos inference/averaging inference/fitting \
	inference/sampling test_combinations.py)
# The other folders run on 2 ranks with the complex build.
REAL_ONLY := $(addprefix tests/,inference io/meshes io/tables io/test_histories.py random runtime \
	storage test_bad_input.py test_errors.py test_failures.py)

# Then the long tests on 1 and 2 ranks, and the other short ones on 2.
test-all: test
	timeout $(LIMIT) $(PYTEST) tests --numprocesses 2 --dist worksteal -m long
	timeout $(LIMIT) $(BIN)/mpiexec -n 2 $(PYTEST) tests -m "long and not serial" $(SLOW_IN_PARALLEL)
	timeout $(LIMIT) $(BIN)/mpiexec -n 2 $(PYTEST) $(REAL_ONLY) -m "not (serial or long or parallel)"

# Every test that can run in parallel, on 3 ranks. On two cores that takes too long for CI.
test-parallel: install
	$(YIELD) $(BIN)/mpiexec -n 3 $(PYTEST) tests -m "not serial"

# The two builds of PETSc overwrite each other, so the complex one has an environment of its own.
$(VENV)-complex/installed: pyproject.toml
	scripts/install $(VENV)-complex fenicsx-complex,test
	touch $@

# Fitting and decisions are real algebra on either build, so one file stands for them. Reading meshes
# and tables does not depend on the build.
COMPLEX_TESTS := $(addprefix tests/,covariances fields io/saved io/test_paraview.py linalg \
	mesh_error observations pde plotting priors spaces inference/gaussian/test_dense_formulas.py \
	test_combinations.py)

test-complex: $(VENV)-complex/installed
	timeout $(LIMIT) $(VENV)-complex/bin/mpiexec -n 2 $(VENV)-complex/bin/python -m pytest -q -m "not serial and not long" $(COMPLEX_TESTS)

# The manual, in build/site. A warning fails the build.
docs: install
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	rm -rf docs/api build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/site

bench: install
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/run.py $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
