# The box around a cluster of changed points, along the axes of the odometry's frame.
geometry_msgs/Point center
geometry_msgs/Vector3 size
uint32 points
