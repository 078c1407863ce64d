#!/usr/bin/env bash
# Fills .venv: on top of the sourced ROS 2 if there is one, else with ROS 2 from pinned wheels.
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

packages=(-r requirements/development.txt -e '.[kiss-icp]')
if [ -e .venv/uses-ros-wheels ]; then
  packages+=(-r requirements/ros-wheels.txt -c requirements/constraints.txt)
fi
echo "Installing Python packages into .venv; the first time takes a few minutes."
.venv/bin/pip install --quiet --disable-pip-version-check "${packages[@]}"
if [ -e .venv/uses-ros-wheels ]; then
  .venv/bin/python scripts/relocate_ros_wheels.py
  .venv/bin/python scripts/build_interfaces.py
fi

if ! .venv/bin/python -c 'import open3d' 2>/dev/null; then
  libraries=(libusb-1.0-0 libgl1 libegl1 libgomp1)
  echo "Open3D needs these system libraries: ${libraries[*]}"
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  $as_root apt-get update -qq
  $as_root apt-get install -y -qq "${libraries[@]}" >/dev/null
  .venv/bin/python -c 'import open3d'
fi
