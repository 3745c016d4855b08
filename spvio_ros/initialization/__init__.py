"""Finds a first state, at rest or in motion."""
