SHELL := bash
MAKEFLAGS += --no-print-directory
# Containers often set this, and every start then spends seconds on compiling its imports.
unexport PYTHONDONTWRITEBYTECODE
# Tests, the demo and benchmarks keep their ROS traffic on this machine.
IN_ENV := source scripts/env.sh && export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST &&
REQUIREMENTS := setup.cfg scripts/install.sh $(wildcard scripts/*.py requirements/*.txt)
RUNNABLE := .venv/runnable
INSTALLED := .venv/installed
# The build links each Python file, so a new file needs a new build.
BUILT := install/built-$(shell find optmap_ros -name '*.py' | sort | cksum | cut -d' ' -f1)

.PHONY: install setup demo test quick long-test lint install-test jazzy-test kill-test bench experiments

setup: $(INSTALLED)
	@$(MAKE) install

install: $(BUILT)
	@:

$(RUNNABLE): $(REQUIREMENTS)
	scripts/install.sh
	touch $@

$(INSTALLED): $(REQUIREMENTS)
	scripts/install.sh --development
	touch $@ $(RUNNABLE)

$(BUILT): $(RUNNABLE) CMakeLists.txt package.xml $(wildcard msg/* srv/* config/* launch/*.py)
	@# colcon would leave the links to modules that are gone.
	mkdir -p install && find install -name optmap_ros -prune -exec rm -rf {} +
	$(IN_ENV) { python -m optmap_ros.warm_up & python -m colcon build --paths . --symlink-install \
		--cmake-args -DPython3_EXECUTABLE="$$VIRTUAL_ENV/bin/python" -Wno-dev && wait $$!; }
	@# Installing again links numba's cache too, so that it is compiled only once.
	$(IN_ENV) cd build/optmap && cmake --install . >/dev/null
	.venv/bin/python -m compileall -q optmap_ros install
	rm -f install/built-*
	touch $@

demo: setup
	$(IN_ENV) python -m optmap_ros.nodes.demo demo

test: setup
	$(IN_ENV) python -m pytest -n 2 --dist loadfile -m "not long" $(ARGS)

quick: setup
	$(IN_ENV) python -m pytest -n 2 --dist loadfile -m "not slow and not long" $(ARGS)

long-test: setup
	$(IN_ENV) python -m pytest -n 2 --dist loadfile -m long $(ARGS)

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

install-test: $(INSTALLED)
	.venv/bin/python -m pytest test/install/stock_machines.py -v -k 'not node_tests' $(ARGS)

jazzy-test: $(INSTALLED)
	.venv/bin/python -m pytest test/install/stock_machines.py -s -k node_tests $(ARGS)

kill-test: setup
	$(IN_ENV) OPTMAP_KILLS=100 python -m pytest -n 2 test/recording/test_kill.py \
		test/site/test_kinds_of_visit.py::test_a_kill_leaves_the_old_site_or_the_new

bench: setup
	.venv/bin/pip install --quiet --disable-pip-version-check -r benchmarks/requirements.txt
	@# It asks for an older NumPy than ours, but runs on ours.
	.venv/bin/pip install --quiet --disable-pip-version-check --no-deps map-closures==2.2.0
	$(IN_ENV) PYTHONPATH=test:$$PYTHONPATH python -m benchmarks.speed $(ARGS)

experiments: setup
	.venv/bin/pip install --quiet --disable-pip-version-check -r benchmarks/requirements.txt
	$(IN_ENV) PYTHONPATH=test:$$PYTHONPATH python -m benchmarks.experiments $(ARGS)
