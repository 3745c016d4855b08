# An OAK-D with an IMU, under depthai-ros 2. Give this file to both launch files. See docs/robots.md.
/**/spvio:
  ros__parameters:
    rectified_images: false

/**/oak:
  ros__parameters:
    camera:
      i_pipeline_type: Stereo
      i_nn_type: none
      i_enable_ir: false  # the projector's dots move with the camera
    imu:
      i_acc_freq: 200
      i_gyro_freq: 200
      i_batch_report_threshold: 1
    left:
      i_publish_topic: true
      i_resolution: 400P
      i_fps: 20.0
    right:
      i_publish_topic: true
      i_resolution: 400P
      i_fps: 20.0
