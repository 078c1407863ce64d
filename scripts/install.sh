#!/usr/bin/env bash
# Fills .venv: on top of the sourced ROS 2 if there is one, else with ROS 2 from pinned wheels.
# With --development it adds the extras and the tools for testing.
set -euo pipefail
cd "$(dirname "$0")/.."
python="${PYTHON:-python3}"

if [ ! -x .venv/bin/pip ]; then
  if "$python" -c 'import rclpy' 2>/dev/null; then
    "$python" -m venv --system-site-packages .venv
  else
    "$python" -m venv .venv
    touch .venv/uses-ros-wheels
  fi
fi

packages=(-e .)
interfaces=(tf2_msgs)
if [ "${1:-}" = --development ]; then
  packages=(--no-compile -e '.[kiss-icp,simulation]' -r requirements/development.txt)
  interfaces+=(livox_ros_driver2)
fi
if [ -e .venv/uses-ros-wheels ]; then
  packages+=(-r requirements/ros-wheels.txt -c requirements/constraints.txt)
elif ! .venv/bin/python -c 'import colcon_ros' 2>/dev/null; then
  packages+=(colcon-common-extensions)
fi
echo "Installing Python packages into .venv; the first time takes a minute or two."
.venv/bin/pip install --quiet --quiet --no-compile --disable-pip-version-check 'pip>=25'
PYTHONWARNINGS=ignore .venv/bin/python scripts/pip_install.py --quiet "${packages[@]}"
if [ -e .venv/uses-ros-wheels ]; then
  .venv/bin/python scripts/relocate_ros_wheels.py
  .venv/bin/python scripts/build_interfaces.py "${interfaces[@]}"
fi

if [ "${1:-}" = --development ] && ! .venv/bin/python -c 'import open3d' 2>/dev/null; then
  libraries=(libusb-1.0-0 libgl1 libegl1 libgomp1)
  echo "Open3D needs these system libraries: ${libraries[*]}"
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  $as_root apt-get update -qq
  $as_root apt-get install -y -qq "${libraries[@]}" >/dev/null
  .venv/bin/python -c 'import open3d'
fi
