# The parameters of both nodes, at their defaults. Copy this file and launch with config:=FILE.
# Those marked live follow `ros2 param set`.
/**:
  ros__parameters:
    # ---- Both nodes ----
    # The store's folder. Empty: $ROS_HOME/optmap/stores/NAMESPACE.
    store: ""

    # ---- Recorder ----
    # The odometry package, which sets the topics. One of '', kiss_icp, dlio, fast_lio, lio_sam,
    # glim.
    preset: ""
    # The PointCloud2 topic, if not the preset's.
    cloud_topic: ""
    # The Odometry or PoseStamped topic, if not the preset's.
    odometry_topic: ""
    # The Path of loop-closed poses, if not the preset's.
    path_topic: ""
    # Which frame the points are in. auto: world if the cloud has the poses' frame id. One of auto,
    # sensor, world.
    cloud_frame: "auto"
    # The sensor in the poses' child frame: 'x y z roll pitch yaw'. Empty: from TF.
    sensor_pose: ""
    # The longest gap between poses to interpolate across, in s.
    max_pose_gap: 2.0
    # The descriptor path length between reduced scans (the paper's E).
    reduction_threshold: 0.4
    # Store the points of the reduced set only.
    reduced_only: false
    # A weights file from `optmap train`. Empty: the shipped one.
    weights: ""
    # Where the network runs: cpu, cuda or cuda:N.
    device: "cpu"
    # The poses' parent frame, where they come from TF or a file.
    world_frame: ""
    # Carry on the newest run instead of starting a new one.
    append: false
    # Stop storing while the disk has less free, in MB. Live.
    min_free_mb: 500.0
    # Stop storing at this size, in MB. 0: no cap. Live.
    max_store_mb: 0.0
    # Memory for clouds that wait for a pose or the disk, in MB.
    queue_mb: 400.0
    # How long a cloud waits for its pose, in s.
    pose_timeout: 10.0

    # ---- Server ----
    # The method of a request that names none. One of optmap, coverage, paper, sieve, greedy, ebc,
    # descriptor-coverage, random, even-metres, farthest-point, even-descriptor. Live.
    method: "optmap"
    # The voxel size of a request that gives none, in m. 0: no filter. Live.
    voxel_size: 0.0
    # The most points in one map. Live.
    max_map_points: 200000000
    # Drop the points that other scans' rays passed through. Live.
    remove_moving: false
    # Register the chosen scans against each other before merging. Live.
    refine: false
    # Serve the store's newest run, not the one at its top.
    follow: true
    # Where save_as writes. Empty: $ROS_HOME/optmap/maps.
    output_folder: ""
