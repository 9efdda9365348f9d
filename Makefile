# Each target sets up what it needs: see scripts/env.
ENV = scripts/env
COMMA = ,
PYTEST = python3 -m pytest -q
# What `make test` repeats on 2 ranks. For all that can run there: make test ON_TWO=
ON_TWO = ranks or test_geometry or test_fit
export OMPI_MCA_btl = self,sm

.PHONY: demo test test-0.9 lint bench image

demo:
	$(ENV) mpirun -n 2 vide-fem run demos/plate.toml --out out/demo --overwrite

# The variable keeps MPICH from spinning when there are more ranks than cores.
test:
	$(ENV) --with test $(PYTEST) -n 2 --dist worksteal
	$(ENV) --with test mpirun -n 2 $(PYTEST) -p no:cacheprovider -k "$(ON_TWO)"
	MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 $(ENV) --with test mpirun -n 3 $(PYTEST) -p no:cacheprovider -m ranks

# DOLFINx 0.9 from Debian 13. Needs root on Debian.
test-0.9:
	$(MAKE) test ENV="scripts/debian13 scripts/env"

lint:
	$(ENV) --with lint,test python3 -m ruff check .
	$(ENV) --with lint,test python3 -m ruff format --check .
	$(ENV) --with lint,test python3 -m mypy

# All groups take about two hours. Choose some with: make bench ONLY="accuracy large"
bench:
	$(ENV) --with gmsh$(if $(filter rivals,$(ONLY)),$(COMMA)rivals) python3 benchmarks/run.py $(ONLY)

image:
	scripts/image
