# The scans taken within `radius` metres of `center`, in the odometry's frame.
geometry_msgs/Point center
float64 radius
