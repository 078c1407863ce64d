cmake_minimum_required(VERSION 3.16)
project(optmap)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(sensor_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Ball.msg
  msg/ChangedObject.msg
  msg/PackedMapPiece.msg
  msg/RelativeWindow.msg
  msg/TimeWindow.msg
  srv/DetectChanges.srv
  srv/Distill.srv
  srv/Locate.srv
  DEPENDENCIES builtin_interfaces geometry_msgs sensor_msgs
)

# CMake refuses to export a header folder inside the source tree, where .venv puts NumPy's.
if(TARGET ${PROJECT_NAME}__rosidl_generator_py)
  get_target_property(folders ${PROJECT_NAME}__rosidl_generator_py INTERFACE_INCLUDE_DIRECTORIES)
  if(folders)
    list(FILTER folders EXCLUDE REGEX "-packages/numpy/")
    set_property(TARGET ${PROJECT_NAME}__rosidl_generator_py
      PROPERTY INTERFACE_INCLUDE_DIRECTORIES ${folders})
  endif()
endif()

ament_python_install_package(optmap_ros)

# Plain scripts run under the shell's Python, so a virtual environment works as well.
install(PROGRAMS
  scripts/executables/localizer
  scripts/executables/optmap
  scripts/executables/player
  scripts/executables/recorder
  scripts/executables/server
  scripts/executables/unpacker
  DESTINATION lib/${PROJECT_NAME}
)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME})

ament_export_dependencies(rosidl_default_runtime)
ament_package()
