"""Recording from messages as they arrive, apart from ROS itself."""
