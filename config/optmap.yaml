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
    # The cloud topic, or several with commas, if not the preset's.
    cloud_topic: ""
    # The Odometry or PoseStamped topic, or /tf, if not the preset's.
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
    # Undo the motion during a sweep. auto: where the scans prove to be smeared. One of auto, on,
    # off.
    deskew: "auto"
    # Leave out nearer points, in m.
    min_range: 0.0
    # Leave out farther points, in m. 0: no limit.
    max_range: 0.0
    # Leave out the points in 'x0 y0 z0 x1 y1 z1', in the sensor's frame.
    exclude_box: ""
    # Store one scan each 10 s of a sensor that stands still.
    skip_stationary: false
    # The NavSatFix topic. Empty: none, or a bag's only one.
    gnss_topic: ""
    # Carry on the newest run instead of starting a new one.
    append: false
    # Stop storing while the disk has less free, in MB. Live.
    min_free_mb: 500.0
    # Stop storing at this size, in MB. 0: no cap. Live.
    max_store_mb: 0.0
    # The same for all the runs in `store` together. Live.
    max_folder_mb: 0.0
    # At either size, go on by deleting the points of this run's most redundant scans. Live.
    thin_when_full: false
    # Memory for clouds that wait for a pose or the disk, in MB.
    queue_mb: 400.0
    # How long a cloud waits for its pose, in s.
    pose_timeout: 10.0
    # Close loops and level as it goes, and publish that on /tf.
    optimize: false
    # The frame of the optimised maps, and of that transform.
    map_frame: map

    # ---- Server ----
    # The method of a request that names none. One of optmap, coverage, paper, sieve, greedy, ebc,
    # descriptor-coverage, random, even-metres, farthest-point, even-descriptor, localization. Live.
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
    # Use the scans whose poses are doubted too. Live.
    include_suspect: false
    # A grid's obstacles lie from 'low high' above the ground, in m. Empty: by its roughness. Live.
    obstacle_height: ""
    # Cut 'x0 y0 z0 x1 y1 z1' out of the cloud and the grid; six numbers a box. Live.
    erase: ""
    # The run to serve, from 1 or back from -1. 0: as `follow` says. Live.
    run: 0
    # Scans in a map published as the store grows. -1: enough to localise. 0: only on a call. Live.
    auto_k: 0
    # The least time between those maps, in s. Live.
    auto_period: 5.0
    # A saved .las or .laz's coordinate system, as EPSG:N. Empty: the map's UTM zone. Live.
    crs: ""
