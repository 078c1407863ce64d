# Nav2 beside OptMap's localizer, for a small differential-drive robot. docs/guides/nav2.md has the
# commands. Copy it, and set the lines marked "robot". Whatever it leaves out has Nav2's default,
# which lets one file serve Humble, Jazzy and Kilted.
#
# Everything works in `map`, because a LiDAR odometry's own frame is often tilted or not called odom.

pointcloud_to_laserscan:
  ros__parameters:
    target_frame: base_link
    transform_tolerance: 0.1
    min_height: 0.15  # robot: metres above base_link, and clear of the ground
    max_height: 1.0  # robot: its own height
    range_min: 0.35  # robot: beyond its own body
    range_max: 20.0

bt_navigator:
  ros__parameters:
    global_frame: map
    robot_base_frame: base_link
    odom_topic: /odom  # robot: an Odometry topic with velocities

planner_server:
  ros__parameters:
    GridBased:
      allow_unknown: false  # Unknown cells may be water, or lie beyond a drop.

controller_server:
  ros__parameters:
    odom_topic: /odom  # robot: as above
    FollowPath:
      plugin: nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController
      desired_linear_vel: 0.5  # robot: m/s
      lookahead_dist: 0.8

behavior_server:
  ros__parameters:
    global_frame: map
    local_frame: map
    robot_base_frame: base_link

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      robot_radius: 0.3  # robot: metres
      update_frequency: 1.0
      track_unknown_space: true
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /optmap/occupancy_grid  # /optmap/map is a point cloud.
        map_subscribe_transient_local: true
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        # Nav2 tests these heights in `map`, where the ground is not at z = 0. So they are wide
        # open, and pointcloud_to_laserscan chooses the heights instead.
        min_obstacle_height: -10000.0
        max_obstacle_height: 10000.0
        observation_sources: scan
        scan:
          topic: /scan
          data_type: LaserScan
          min_obstacle_height: -10000.0
          max_obstacle_height: 10000.0
          marking: true
          clearing: true
          inf_is_valid: true
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.8

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      robot_radius: 0.3  # robot: metres
      rolling_window: true
      width: 6
      height: 6
      resolution: 0.05
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer:  # The live scan cannot see a drop, but the grid has it.
        plugin: nav2_costmap_2d::StaticLayer
        map_topic: /optmap/occupancy_grid
        map_subscribe_transient_local: true
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        min_obstacle_height: -10000.0
        max_obstacle_height: 10000.0
        observation_sources: scan
        scan:
          topic: /scan
          data_type: LaserScan
          min_obstacle_height: -10000.0
          max_obstacle_height: 10000.0
          marking: true
          clearing: true
          inf_is_valid: true
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.8

# From Jazzy on, navigation_launch.py starts these two as well, and neither starts on defaults alone.
collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    odom_frame_id: map
    polygons: [footprint]
    footprint:
      type: polygon
      action_type: approach
      footprint_topic: /local_costmap/published_footprint
    observation_sources: [scan]
    scan:
      type: scan
      topic: /scan

docking_server:
  ros__parameters:
    fixed_frame: map
    dock_plugins: [dock]
    dock:
      plugin: opennav_docking::SimpleChargingDock
