"""From the odometry to topics and files."""
