"""The settings, declared once. ROS parameters, `--set` and the table in the docs derive from here."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

from spvio_ros.errors import InputError


@dataclass(frozen=True)
class Setting:
    """What a user needs to know of one setting. Its type is that of its default."""

    name: str
    default: Any
    help: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    advanced: bool = False  # an engineer's to tune; the docs list these apart

    @property
    def allowed(self) -> str:
        if self.limits:
            whole = "a whole number" if isinstance(self.default, int) else "a number"
            return f"{whole} from {self.limits[0]:g} to {self.limits[1]:g}"
        if isinstance(self.default, str) and not self.choices:
            return "text"
        return " or ".join(self.choices or ("true", "false"))

    def parse(self, given: Any) -> Any:
        """The value in this setting's type, from a value or from its text."""
        value, kind = given, type(self.default)
        if isinstance(given, str) and kind is bool:
            value = {"true": True, "false": False}.get(given.strip().lower())
        elif isinstance(given, str) and self.limits:
            try:
                value = float(given)
            except ValueError:
                value = None
        if self.limits:
            number = isinstance(value, Real) and not isinstance(value, bool)
            good = number and self.limits[0] <= value <= self.limits[1]
            good = good and (kind is float or isinstance(value, Integral) or float(value).is_integer())
        else:
            good = isinstance(value, kind) and (not self.choices or value in self.choices)
        if not good:
            raise InputError(f"Setting {self.name} cannot be {given!r}. Give {self.allowed}.")
        return kind(value)


def setting(default: Any, help: str, **details: Any) -> Any:
    """A dataclass field that carries the rest of its `Setting`."""
    return field(default=default, metadata={"help": help, **details})


def settings_of(declaration: type) -> dict[str, Setting]:
    """The settings of a dataclass whose fields were made by `setting`."""
    return {f.name: Setting(f.name, f.default, **f.metadata) for f in fields(declaration)}


_advanced = partial(setting, advanced=True)


@dataclass(frozen=True, kw_only=True)
class FrontEndSettings:
    max_features: int = setting(150, "Corners tracked in each image.", limits=(20, 1000))
    patch_radius_px: int = _advanced(7, "Half the side of a feature's patch.", unit="px", limits=(4, 15))
    min_patch_correlation: float = _advanced(
        0.75, "Least correlation with its patch at which a feature counts as found.", limits=(0.5, 0.9)
    )


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    max_clones: int = setting(11, "Past poses kept in the filter's window.", limits=(4, 40))
    max_landmarks: int = setting(50, "Long tracks kept in the filter's state.", limits=(0, 200))
    max_tracks_per_update: int = _advanced(60, "Finished tracks used in one update.", limits=(5, 1000))
    clone_parallax_px: float = _advanced(
        10.0, "Parallax that earns a pose its place in the window; 0 keeps all.", unit="px", limits=(0, 100)
    )
    max_clone_interval_s: float = _advanced(0.45, "Longest time between two clones.", unit="s", limits=(0, 2))
    error_model: str = _advanced(
        "dst_scale",
        "The filter's error definition: the paper's with the scale kept apart too, the paper's, or plain.",
        choices=("dst_scale", "dst", "standard"),
    )
    visual_update: str = _advanced(
        "pose_only", "Where a finished track is linearised.", choices=("pose_only", "triangulated")
    )
    iterate_updates: bool = _advanced(
        True, "Solve the tracks together, by iteration, while there is no baseline to triangulate on."
    )
    gate_sigmas: float = _advanced(
        2.4, "How far a track or a landmark may miss before it is rejected.", unit="σ", limits=(1, 10)
    )
    robust_tracks: bool = _advanced(
        True, "Trust ill-fitting tracks less, and keep tracks short at road speed."
    )
    road_speed_m_s: float = _advanced(
        4.0, "Road speed begins here, along the camera's view.", unit="m/s", limits=(0, 1000)
    )
    pixel_noise_inflation: float = _advanced(
        3.0, "Factor on the measured pixel noise, for errors that last from frame to frame.", limits=(1, 10)
    )
    landmark_slide: float = _advanced(
        1.0,
        "Factor on the measured drift of a feature off its landmark.",
        limits=(0, 10),
    )
    second_opinion: bool = _advanced(
        True, "Check the filter by a bundle adjustment after each start, and while the scale is weak."
    )
    start_patience_s: float = _advanced(
        2.8, "Longest wait for a start in motion to learn the scale.", unit="s", limits=(1, 30)
    )


@dataclass(frozen=True, kw_only=True)
class ImuSettings:
    estimate_imu_noise: bool = setting(
        True, "Learn the IMU's white noise while running, unless it is marked exact."
    )
    min_gyro_noise: float = _advanced(
        0.0,
        "Floor under the gyro's noise density, unless that is marked exact.",
        unit="rad/s/√Hz",
        limits=(0, 1),
    )
    min_accel_noise: float = _advanced(
        0.0, "The same for the accelerometer's.", unit="m/s²/√Hz", limits=(0, 10)
    )
    gravity_m_s2: float = setting(9.81, "Local gravity.", unit="m/s²", limits=(1, 30))
    earth_rotation: bool = _advanced(False, "Model the Earth's rotation; only for navigation-grade gyros.")
    latitude_deg: float = _advanced(0.0, "Latitude, for earth_rotation.", unit="°", limits=(-90, 90))
    heading_deg: float = _advanced(
        0.0,
        "Bearing of odom's x axis, clockwise from north, for earth_rotation.",
        unit="°",
        limits=(-360, 360),
    )


@dataclass(frozen=True, kw_only=True)
class CalibrationSettings:
    estimate_time_offset: bool = setting(True, "Refine the camera-IMU time offset while running.")
    estimate_extrinsics: bool = setting(True, "Refine the camera-IMU rotation and translation while running.")
    estimate_intrinsics: bool = setting(True, "Refine the focal length, centre and distortion while running.")
    estimate_readout: bool = setting(True, "Estimate the rolling shutter's readout time, unless it is given.")
    lens_sigma: float = _advanced(
        0.002,
        "How far the focal length and the centre may be off at first, over the focal length.",
        limits=(1e-5, 0.1),
    )
    imu_scale_sigma: float = _advanced(
        0.003, "How far the IMU's scales and axes may be off at first; 0 fixes them.", limits=(0, 0.1)
    )
    time_offset_walk: float = _advanced(
        1e-4, "How fast the time offset may wander.", unit="s/√s", limits=(0, 0.01)
    )


@dataclass(frozen=True, kw_only=True)
class MotionSettings:
    detect_standstill: bool = setting(True, "Hold the pose while the features and the IMU are both still.")
    still_px: float = _advanced(
        0.7, "A feature that stays within this distance stands still.", unit="px", limits=(0.05, 10)
    )
    planar: bool = setting(False, "The rig stays at one height, as on a robot that drives on a flat floor.")
    no_side_slip: bool = setting(False, "The rig moves only along its own axis, as a car or a cart does.")
    wheel_noise: float = _advanced(
        0.005,
        "Noise density of the wheels' speed, and of sideways and vertical motion.",
        unit="m/s/√Hz",
        limits=(1e-4, 1),
    )


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    auto_backtrack: bool = setting(True, "Repair each dropout by itself, once the recovery has converged.")
    backtrack_measurement: str = _advanced(
        "full_state",
        "What the repair learns from the recovery: velocity, gravity and biases, or velocity alone.",
        choices=("full_state", "velocity"),
    )
    max_gap_s: float = setting(
        300.0,
        "Longest dropout that is repaired; a longer one starts a new segment.",
        unit="s",
        limits=(1, 3600),
    )
    loop_closure: bool = setting(True, "Keep a keyframe map, find places again, and correct the path in map.")
    max_keyframes: int = setting(
        1000, "Keyframes kept in the map, which bounds its memory.", limits=(10, 100_000)
    )
    freeze_map: bool = setting(
        False, "Only localise in a loaded map: add nothing to it, and save it as it was."
    )


# A dataclass lists the fields of its last base first.
@dataclass(frozen=True, kw_only=True)
class Config(MapSettings, MotionSettings, CalibrationSettings, ImuSettings, FilterSettings, FrontEndSettings):
    """Every setting of the odometry, under flat names. The defaults serve all rigs; see docs/tuning.md."""

    def __post_init__(self) -> None:
        for name, declared in SETTINGS.items():
            object.__setattr__(self, name, declared.parse(getattr(self, name)))

    def updated(self, changes: Mapping[str, Any]) -> Config:
        """A copy with some settings changed. Values may be text, as on a command line."""
        for name in changes:
            if name not in SETTINGS:
                near = difflib.get_close_matches(str(name), SETTINGS, n=1)
                cure = f"Did you mean {near[0]}?" if near else f"The settings are: {', '.join(SETTINGS)}."
                raise InputError(f"There is no setting {name!r}. {cure}")
        return replace(self, **changes)


SETTINGS = settings_of(Config)
