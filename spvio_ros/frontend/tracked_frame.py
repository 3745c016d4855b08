"""What passes between the front end and the estimator."""

from __future__ import annotations

from dataclasses import dataclass

from spvio_ros.arrays import Array
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import AidingSample, Tracks
from spvio_ros.sync.imu_window import ImuWindow

NO_IMAGE = "no image"
SKIPPED = "too like the last"  # no fault: the filter would not have used this frame, so it was not tracked


@dataclass(frozen=True, eq=False)
class Bearings:
    """One camera's features with the lens taken out, in order of id."""

    ids: Array  # (n,)
    bearings: Array  # (n, 3) unit vectors in the camera frame
    jacobians: Array  # (n, 2, 3) ∂pixel/∂bearing, so that residuals are weighed in raw pixels

    @classmethod
    def through(cls, lens: Lens, tracks: Tracks) -> Bearings:
        bearings = lens.bearings(tracks.pixels)
        return cls(tracks.ids, bearings, lens.jacobian(bearings))


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A `Step` with its features. `loss` tells three kinds apart.

    It is None for a frame that was tracked, `SKIPPED` for one that had too little motion to be worth that,
    and else the cause of a loss of vision.
    """

    t_ns: int
    imu: ImuWindow
    images: tuple[Array | None, ...]  # one a camera of the rig, as are the next two
    tracks: tuple[Tracks, ...]
    rays: tuple[Bearings, ...]
    loss: str | None
    tracking_ms: float
    aiding: tuple[AidingSample, ...] = ()  # these four as in `Step`
    stamp_jitter_ns: int = 0
    stamp_sigma_ns: int = 0
    clock_step_ns: int = 0

    @property
    def skipped(self) -> bool:
        """If so, `tracks` are those of the last frame that was tracked, and measure nothing."""
        return self.loss == SKIPPED

    @property
    def lost(self) -> bool:
        return bool(self.loss) and not self.skipped


@dataclass(frozen=True, eq=False)
class Feedback:
    """What the estimator knew a fixed number of frames ago."""

    time_offset_ns: int
    gyro_bias_rad_s: Array
    R_imu_cam: Array
    moving: bool = False
    lenses: tuple[Lens, ...] | None = None  # as refined; None stands for the rig's
    tracking: bool = False  # vision updates the filter, which needs only frames that bring parallax
