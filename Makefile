BIN := .venv/bin
# A tool that came with an existing dolfinx's environment has no script in .venv/bin.
TOOL := $(BIN)/python -P -m

.PHONY: demo test lint bench studies meshes

demo: .venv/.ready
	$(BIN)/dtwin run plate-2d

# The tests start the command hundreds of times, so they need its bytecode.
test: .venv/.ready
	PYTHONDONTWRITEBYTECODE= $(TOOL) pytest -n 2 --dist worksteal $(TESTS)

lint: .venv/.ready
	$(TOOL) ruff check .
	$(TOOL) ruff format --check .
	$(TOOL) mypy

# Timings: run them on a quiet machine.
bench: .venv/.ready .venv-bench/.ready .venv-particles/.ready
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/extended_filter.py
	$(BIN)/python benchmarks/ranks.py
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/predictive.py
	$(BIN)/python benchmarks/field_gauge.py 1 2
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/endurance.py
	$(BIN)/python benchmarks/logs.py

studies: .venv/.ready
	$(BIN)/mpirun -n 2 $(BIN)/python benchmarks/studies.py
	$(BIN)/mpirun -n 2 $(BIN)/python benchmarks/posteriors.py
	$(BIN)/mpirun -n 2 $(BIN)/python benchmarks/faults.py
	$(BIN)/mpirun -n 2 $(BIN)/python benchmarks/hot_spot.py

meshes: .venv/.ready
	$(BIN)/python -m pip install --quiet -c constraints.txt gmsh
	$(BIN)/python $(BIN)/gmsh -2 meshes/plate.geo -o dtwin_pde/cases/plate.msh
	$(BIN)/python meshes/for_tests.py
	$(BIN)/python meshes/cylinder.py

.venv/.ready: pyproject.toml constraints.txt scripts/setup.sh
	sh scripts/setup.sh
	touch $@

.venv-bench/.ready: pyproject.toml | .venv/.ready
	$(BIN)/python -m venv .venv-bench
	.venv-bench/bin/pip install --quiet -e ".[bench]"
	touch $@

# `particles` needs NumPy 1, so it cannot share an environment with dtwin_pde.
.venv-particles/.ready: | .venv/.ready
	$(BIN)/python -m venv .venv-particles
	.venv-particles/bin/pip install --quiet particles==0.4
	touch $@
