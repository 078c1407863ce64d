SHELL := bash
# Tests, the demo and benchmarks keep their ROS traffic on this machine.
IN_ENV := source scripts/env.sh && export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST &&
INSTALLED := .venv/installed
# The build links each Python file, so a new file needs a new build.
BUILT := install/built-$(shell find optmap_ros -name '*.py' | sort | cksum | cut -d' ' -f1)
WARM_UP := python -m optmap_ros.warm_up

.PHONY: setup demo test quick lint kill-test bench experiments

setup: $(BUILT)

$(INSTALLED): setup.cfg $(wildcard scripts/install.sh scripts/*.py requirements/*.txt)
	scripts/install.sh
	touch $@

$(BUILT): $(INSTALLED) CMakeLists.txt package.xml $(wildcard msg/* srv/* config/* launch/*.py)
	$(IN_ENV) python -m colcon build --paths . --symlink-install \
		--cmake-args -DPython3_EXECUTABLE="$$VIRTUAL_ENV/bin/python" -Wno-dev
	@# numba keeps one cache for the checkout and one for the installed links.
	$(IN_ENV) { $(WARM_UP) & (cd install && $(WARM_UP)) && wait $$!; }
	rm -f install/built-*
	touch $@

demo: setup
	$(IN_ENV) python -m optmap_ros.nodes.demo demo

test: setup
	$(IN_ENV) python -m pytest -n 2 --dist loadfile $(ARGS)

quick: setup
	$(IN_ENV) python -m pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	if grep -q importlinter pyproject.toml; then .venv/bin/lint-imports --no-cache; fi

kill-test: setup
	$(IN_ENV) OPTMAP_KILLS=100 python -m pytest -n 2 test/recording/test_kill.py

bench: setup
	.venv/bin/pip install --quiet --disable-pip-version-check -r benchmarks/requirements.txt
	$(IN_ENV) PYTHONPATH=test:$$PYTHONPATH python -m benchmarks.speed $(ARGS)

experiments: setup
	$(IN_ENV) PYTHONPATH=test:$$PYTHONPATH python -m benchmarks.experiments $(ARGS)
