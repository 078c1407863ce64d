SHELL := bash
# Tests, the demo and benchmarks keep their ROS traffic on this machine.
IN_ENV := source scripts/env.sh && export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST &&
INSTALLED := .venv/installed
BUILT := install/built

.PHONY: setup demo test lint kill-test bench experiments

setup: $(BUILT)

$(INSTALLED): setup.cfg scripts/install.sh $(wildcard requirements/*.txt)
	scripts/install.sh
	touch $@

$(BUILT): $(INSTALLED) CMakeLists.txt package.xml $(wildcard msg/* srv/* config/* launch/*.py)
	$(IN_ENV) python -m colcon build --paths . --symlink-install \
		--cmake-args -DPython3_EXECUTABLE="$$VIRTUAL_ENV/bin/python" -Wno-dev
	$(IN_ENV) python -m optmap_ros.warm_up
	touch $@

demo: setup
	$(IN_ENV) python -m optmap_ros.nodes.demo demo

test: setup
	$(IN_ENV) python -m pytest $(ARGS)

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

kill-test: setup
	$(IN_ENV) OPTMAP_KILLS=100 python -m pytest test/test_kill.py

bench: setup
	.venv/bin/pip install --quiet --disable-pip-version-check -r benchmarks/requirements.txt
	$(IN_ENV) python -m benchmarks.speed $(ARGS)

experiments: setup
	$(IN_ENV) python -m benchmarks.experiments $(ARGS)
