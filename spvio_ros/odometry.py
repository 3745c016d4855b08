"""The whole pipeline: IMU samples and frames in, estimates out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from math import nan
from pathlib import Path

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.errors import InputError
from spvio_ros.estimate import BacktrackReport, Dropout, Estimate, InitialState, PlaceMatch, TimedEvent
from spvio_ros.frontend.views import as_list, checked_views, require_size, with_tracks
from spvio_ros.geometry.earth import Origin
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.io.contrast import ContrastWindow
from spvio_ros.io.trajectories import write_tum
from spvio_ros.mapping.georeference import GeodeticPath
from spvio_ros.pipeline.stages import Pipeline
from spvio_ros.sensors.measurements import (
    Event,
    Frame,
    GnssSample,
    ImuSample,
    PressureSample,
    Tracks,
    View,
    Views,
    WheelSample,
)
from spvio_ros.sensors.rig import Rig, rigid
from spvio_ros.smoothing.result import Refinement


class Odometry:
    """Visual-inertial odometry with dropout repair and a keyframe map.

    The sensors' streams may interleave in any way, and each `add_` call returns the estimates that it
    completed, oldest first. Make those calls and `finish` from one thread at a time. `backtrack`, `set_pose`,
    `load_map`, `save_map`, `save_trajectory`, `trajectory`, `keyframes` and the lists of events are safe on
    any thread. A call that raises `InputError` leaves the object usable.

    Args:
        rig: The calibration, from `load_rig` or made by hand.
        config: The settings; None stands for the defaults.
        initial_state: A known state to start from. Without one, the odometry starts by itself.
        map_file: A map that `save_map` wrote. Once a place in it is recognised, `map` is that map's frame.
        refinable: Keep the tracks and samples that `refine` needs, about 3 kB a frame and camera.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config | None = None,
        *,
        initial_state: InitialState | None = None,
        map_file: str | Path | None = None,
        refinable: bool = False,
    ) -> None:
        if not isinstance(rig, Rig):
            raise InputError(f"The calibration is a {type(rig).__name__}. Give load_rig(path), or a Rig.")
        if not isinstance(config, (Config, type(None))):
            raise InputError(f"The settings are a {type(config).__name__}. Give Config(**settings).")
        self.config = config or Config()
        self.pipeline = Pipeline(rig, self.config, initial_state, map_file, refinable)  # not public
        self._given_rig = rig
        self._sequencer = self.pipeline.tracking.sequencer
        self._estimator = self.pipeline.estimation.estimator
        self._mapper = self.pipeline.estimation.mapper
        self._refiner = self.pipeline.estimation.refiner
        self._contrast_windows = [ContrastWindow() for _ in rig.cameras]
        self._completed: list[Estimate] = []  # kept for the next call, should this one raise

    def add_imu(
        self, t_ns: int, gyro: Sequence[float] | Array, accel: Sequence[float] | Array
    ) -> list[Estimate]:
        """Adds one IMU sample.

        Args:
            t_ns: Its stamp on the IMU's clock, in whole nanoseconds.
            gyro: (3,) the angular rate along the IMU's axes, in rad/s.
            accel: (3,) the acceleration along those axes in m/s², with gravity: about 9.81 upwards at rest.
        """
        return self._add(ImuSample(t_ns, gyro, accel))  # type: ignore[arg-type]

    def add_frame(
        self, t_ns: int, images: Views, tracks: Tracks | Sequence[Tracks | None] | None = None
    ) -> list[Estimate]:
        """Adds one frame. The caller may reuse its memory at once.

        Args:
            t_ns: The middle of the exposure on the camera's clock, in whole nanoseconds.
            images: One view, or a sequence with one for each camera. A view is a raw image, height x width
                uint8 or uint16 grey, or height x width x 3 uint8 BGR; `Tracks` from your tracker; or None.
            tracks: Your tracker's features in `images`, one `Tracks` a camera. They are used in place of the
                odometry's own, and the images then serve the map.
        """
        if callable(images):
            if tracks is None:
                return self._add(Frame(t_ns, images))  # type: ignore[arg-type]
            images = images()
        # A frame waits for its IMU samples and is compared with the next, while a driver refills its buffer.
        views = deepcopy(checked_views(self._in_8_bits(images), self._given_rig))
        if tracks is not None:
            views = with_tracks(views, tracks, self._given_rig)
        return self._add(Frame(t_ns, views))  # type: ignore[arg-type]

    def add_wheels(self, t_ns: int, speed_m_s: float, turn_rate_rad_s: float) -> list[Estimate]:
        """Adds one sample of wheel odometry. The rig must have `wheels`.

        Args:
            t_ns: Its stamp on the IMU's clock, in whole nanoseconds.
            speed_m_s: The wheel frame's speed along its x axis.
            turn_rate_rad_s: Its turn rate about its z axis.
        """
        return self._add(WheelSample(t_ns, speed_m_s, turn_rate_rad_s))

    def add_gnss(
        self,
        t_ns: int,
        latitude_deg: float,
        longitude_deg: float,
        height_m: float = nan,
        sigma_east_m: float = nan,
        sigma_north_m: float = nan,
        sigma_up_m: float = nan,
    ) -> list[Estimate]:
        """Adds one fix of a GNSS receiver, whose antenna is at the rig's `antenna_imu_m`.

        The estimates then have a `geodetic`. NaN stands for what the receiver does not know.

        Args:
            t_ns: Its stamp on the IMU's clock, in whole nanoseconds. A short delay is estimated.
            latitude_deg: On the WGS 84 ellipsoid, as are the next two.
            longitude_deg: Positive to the east.
            height_m: Above the ellipsoid, not above the sea.
            sigma_east_m: The standard deviation that the receiver reports, as are the next two.
        """
        fix = latitude_deg, longitude_deg, height_m, sigma_east_m, sigma_north_m, sigma_up_m
        return self._add(GnssSample(t_ns, *fix))

    def add_pressure(self, t_ns: int, pressure_pa: float) -> list[Estimate]:
        """Adds one sample of a barometer: its stamp on the IMU's clock, and the absolute pressure in Pa."""
        return self._add(PressureSample(t_ns, pressure_pa))

    def add(self, event: Event) -> list[Estimate]:
        """Adds one sample or frame of any kind, as a recording's `events` give them."""
        return self.add_frame(*event) if isinstance(event, Frame) else self._add(event)

    def finish(self) -> list[Estimate]:
        """Call after the last input: works off waiting frames, and lets every correction take effect."""
        estimates = self._advance(finished=True)
        self.pipeline.estimation.finish()
        return estimates

    def _in_8_bits(self, given: View | Sequence[View]) -> list[View]:
        views = as_list(given)
        for camera, (view, window) in enumerate(zip(views, self._contrast_windows, strict=False)):
            if isinstance(view, np.ndarray) and view.dtype == np.uint16 and view.ndim == 2:
                require_size(view, self._given_rig.cameras[camera].lens)  # before the window adapts to it
                views[camera] = window.narrowed(view)
        return views

    def _add(self, event: Event) -> list[Estimate]:
        if isinstance(event, WheelSample) and not self._given_rig.wheels:
            raise InputError("The rig has no wheels. Give Rig(wheels=Wheels(T_imu_wheels=...)).")
        self._sequencer.add(event)
        return self._advance()

    def _advance(self, finished: bool = False) -> list[Estimate]:
        """Takes each frame that is ready through both stages."""
        for frame in self.pipeline.tracking.ready_frames(finished=finished):
            if estimate := self.pipeline.estimation.process(frame):
                self._completed.append(estimate)
        estimates, self._completed = self._completed, []
        return estimates

    def backtrack(self) -> BacktrackReport:
        """Repairs the path through each dropout whose recovery has converged, and waits for that."""
        return self.pipeline.estimation.backtrack()

    def refine(self, on_progress: Callable[[float], object] = lambda fraction: None) -> Refinement:
        """Adjusts the whole path, the scene and the calibration together. Call it after `finish`.

        It needs `refinable`. If it succeeds, `trajectory`, `save_trajectory`, `save_map` and `rig` give its
        result, until the path changes again. If it fails or is interrupted, nothing changes.

        Args:
            on_progress: Is called often, with a rough fraction of the work that is done.
        """
        return self.pipeline.estimation.refine(on_progress)

    def set_pose(self, T_map_imu: Array, covariance: Array | None = None) -> None:
        """Says where the IMU is now in `map`; or, before the first pose, where it starts.

        The path so far moves with it, and `odom` does not change. A saved map overrules it once recognised.

        Args:
            T_map_imu: 4 x 4, from the IMU's frame to `map`. Only its position and yaw are used.
            covariance: 6 x 6, of position and then rotation about map's axes. With it, a saved map is
                searched near this pose first. A variance of zero stands for 0.5 m, 1 m in height, or 15°.
        """
        self._mapper.set_pose(rigid(T_map_imu, "the pose"), covariance)

    def load_map(self, path: str | Path) -> int:
        """Changes to another saved map, and returns the number of its keyframes.

        `odom` goes on, and `localised` is false until a place of the new map is recognised. This run's own
        keyframes are dropped, so save them first. A file that is refused changes nothing.
        """
        return self._mapper.load(Path(path))

    def trajectory(self) -> Trajectory:
        """Every pose so far, in `map`: with dropouts repaired and loops closed."""
        return self.pipeline.estimation.trajectory()

    def geodetic_path(self) -> GeodeticPath | None:
        """Every pose's latitude, longitude and height with their σ, by all fixes so far. None without any."""
        return self.pipeline.estimation.geodetic_path()

    def save_trajectory(self, path: str | Path) -> int:
        """Writes `trajectory()` to a file in TUM's format, and returns the number of poses."""
        trajectory = self.trajectory()
        write_tum(path, trajectory)
        return len(trajectory)

    def save_map(self, path: str | Path) -> int:
        """Writes the keyframes to a file for `map_file`, whole or not at all, and returns their number."""
        return self._refiner.save_map(Path(path))

    def landmarks(self) -> Array:
        """The positions (n, 3) of the points in the filter's state, in `odom`."""
        return self._estimator.landmarks_m()

    def keyframes(self) -> Array:
        """The IMU's positions (n, 3) at the map's keyframes, in `map`."""
        return self._mapper.keyframe_positions_m()

    @property
    def dropouts(self) -> tuple[Dropout, ...]:
        """Every stretch without vision so far."""
        return self.pipeline.estimation.dropouts

    @property
    def loops(self) -> tuple[PlaceMatch, ...]:
        """Each return to a known place while tracking. A run of matches counts once."""
        return self.pipeline.estimation.matches(relocalised=False)

    @property
    def relocalisations(self) -> tuple[PlaceMatch, ...]:
        """Each first match across a dropout or a restart, or in a saved map."""
        return self.pipeline.estimation.matches(relocalised=True)

    @property
    def events(self) -> tuple[TimedEvent, ...]:
        """All that has happened at a time so far, in order: faults, restarts, dropouts and known places."""
        return tuple(self.pipeline.all_events())

    @property
    def localised(self) -> bool:
        """Whether `map` is the frame of `map_file` yet. False if there is no such file."""
        return self._mapper.state.localised

    @property
    def map_origin(self) -> Origin | None:
        """Latitude and longitude in degrees, and height in m, of the place at which `map` is east-north-up.

        None until GNSS has shown the heading, or a place is recognised in a map that was saved with GNSS.
        """
        return self._mapper.origin

    @property
    def path_revision(self) -> int:
        """A count that grows whenever poses that were already given may have moved in `map`."""
        return self._estimator.path.revision

    @property
    def warnings(self) -> list[str]:
        """Faults of the set-up and of the data so far, each with its cure."""
        return self.pipeline.warnings()

    @property
    def reliable(self) -> bool:
        """False when the odometry has found evidence against the path. `warnings` says why."""
        return not self.pipeline.reasons_unreliable()

    @property
    def rig(self) -> Rig:
        """The calibration, as refined so far."""
        return self._refiner.rig()
