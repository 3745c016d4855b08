"""Lens models, one a file. `lens.Lens` is their common face."""
