"""Calibrates a rig from a recording of an ordinary scene. docs/calibration.md gives the method."""
