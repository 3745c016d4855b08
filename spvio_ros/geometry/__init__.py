"""Rotations, poses and trajectories."""
