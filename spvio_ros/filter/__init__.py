"""The DST-EKF: propagation, the feature database, the state and its updates."""
