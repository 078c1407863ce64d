# Source this after `make setup`, in bash or zsh, for a shell in which the built package runs.
_optmap_root="$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")/.." && pwd)"
. "$_optmap_root/.venv/bin/activate"
if [ -e "$VIRTUAL_ENV/uses-ros-wheels" ]; then
  export AMENT_PREFIX_PATH="$VIRTUAL_ENV${AMENT_PREFIX_PATH:+:$AMENT_PREFIX_PATH}"
  export CMAKE_PREFIX_PATH="$VIRTUAL_ENV${CMAKE_PREFIX_PATH:+:$CMAKE_PREFIX_PATH}"
fi
if [ -e "$_optmap_root/install/local_setup.sh" ]; then
  COLCON_CURRENT_PREFIX="$_optmap_root/install"
  . "$_optmap_root/install/local_setup.sh"
fi
unset _optmap_root
