from optmap_ros.recording.checking.odometry_monitor import Event, NewRun  # noqa: F401
