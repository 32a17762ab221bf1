# crowdmpc ros --ros-args --params-file examples/ros_parameters.yaml
#
# These are the defaults, in metres, seconds and radians. They are read once, at the start.
# `crowdmpc ros --simulate ENV` takes the same file, and simulates this robot.
# For a TurtleBot, begin with `crowdmpc ros --robot NAME` instead, and give only what you change.
/**:
  ros__parameters:
    mode: navigator                 # or filter
    enable_stamped_cmd_vel: false   # true for TwistStamped, in and out, as from Kilted on
    dt: 0.1                         # the control period; odometry must come at least as often
    delay: 0.0                      # from the odometry's stamp until its command acts; whole periods

    # The robot, a differential drive. Give limits that it can keep: a stop is a command of zero.
    robot_radius: 0.25
    max_speed: 1.0
    max_turn_rate: 1.5
    max_acceleration: 1.5
    max_turn_acceleration: 3.0
    # max_deceleration: 1.5         # by default, max_acceleration
    # max_reverse_speed: 0.2        # by default, max_speed
    half_track: 0.0                 # from the centre to a wheel, if a turn costs speed
    goal_tolerance: 0.3
    # tracking_error: 0.04          # by which the base may miss where it is sent

    map_frame: map
    odom_frame: odom
    base_frames: [base_link, base_footprint]   # names for the robot's centre, with x ahead

    use_map: true                   # false: obstacles come from the lasers alone
    map_file: ""                    # a map's YAML file, in place of the topic

    scan_topics: [scan]             # [""] for none
    zero_is_no_return: false        # true if a range of 0 means that nothing is within range
    # laser_poses:                  # for each sensor's frame that scans or people come in
    #   laser: [0.15, 0.0, 0.0]     # x, y and heading on the robot; ROS wants a decimal point in each
    #   under: [0.2, 0.0, 0.1, 3.1416, 0.0, 0.0]   # or x, y, z, roll, pitch and yaw: upside down

    use_people: true                # false: there is no tracker, and no promise
    person_radius: 0.3              # the least; a wider cylinder, sphere or cube counts as it is

    timeout: 0.35                   # an input may be this late, or silent for this long; a slow
                                    # laser or tracker up to twice as long, to lose one message
    clock_timeout: 0.5              # real seconds for which a simulated clock may stand still
    pose_distance: 1.5              # the robot may get this far from its last localised pose

    fallback: stop                  # or evade
    # max_pedestrian_speed: 2.0     # the default, unless there is a calibration
    # sensor_error: 0.05            # the most by which a tracked position is off; this is the
                                    # default, unless there is a calibration
    calibration: ""                 # a file from calibrate() or risk=, made for this dt
    predictor: ""                   # a name or a file; by default general, or the calibration's
