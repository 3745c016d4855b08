# A PX4 drone through mavros. See docs/robots.md for the command and for PX4's own parameters.
/**/spvio:
  ros__parameters:
    # mavros looks up each frame's name with _ned or _frd appended, and has those only for these two.
    odom_frame: odom
    base_frame: base_link
    publish_map_to_odom_tf: false
    loop_closure: false  # PX4 takes only odom, which loop closures never change
