"""Recordings that are folders: EuRoC (ASL), TUM-VI and KITTI raw."""
