"""From topics to the odometry: images, IMU, wheels, calibration and TF."""
