"""Moved to datasets/."""

from spvio_ros.io.datasets.euroc_writer import write_euroc

__all__ = ["write_euroc"]
