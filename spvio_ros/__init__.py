"""Visual-inertial odometry: SP-VIO with dropout repair. Only the names in `__all__` are public."""

from importlib import import_module
from typing import Any

__version__ = "1.0.0"

# Imported on first use, so that `spvio --help` does not wait for NumPy and OpenCV.
_HOMES = {
    "BacktrackReport": "estimate",
    "Camera": "sensors.rig",
    "Config": "config",
    "Dropout": "estimate",
    "Estimate": "estimate",
    "ImuNoise": "sensors.rig",
    "InitialState": "estimate",
    "InputError": "errors",
    "Lens": "sensors.cameras.lens",
    "Odometry": "odometry",
    "Rig": "sensors.rig",
    "SpvioError": "errors",
    "State": "estimate",
    "Tracks": "sensors.measurements",
    "Wheels": "sensors.rig",
    "Trajectory": "geometry.trajectory",
    "load_config": "io.settings",
    "load_rig": "io.calibration",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
