"""The rig and what its sensors deliver."""
