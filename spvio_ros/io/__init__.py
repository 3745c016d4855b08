"""Reading and writing files: recordings, calibrations, trajectories and settings."""
