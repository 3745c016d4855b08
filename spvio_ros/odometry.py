"""The whole pipeline: IMU samples and frames in, estimates out."""

from __future__ import annotations

from collections.abc import Sequence

from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.errors import InputError
from spvio_ros.estimate import BacktrackReport, Dropout, Estimate, InitialState
from spvio_ros.frontend.views import checked_views, copied
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.pipeline.stages import Pipeline
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.sequencer import Views


class Odometry:
    """The two streams may interleave in any way. Each call returns the estimates that it completed."""

    def __init__(
        self, rig: Rig, config: Config | None = None, *, initial_state: InitialState | None = None
    ) -> None:
        self.config = config or Config()
        self.pipeline = Pipeline(rig, self.config, initial_state)  # for the runners; not a public name
        self._given_rig = rig
        self._sequencer = self.pipeline.tracking.sequencer
        self._estimator = self.pipeline.estimation.estimator

    def add_imu(
        self, t_ns: int, gyro: Sequence[float] | Array, accel: Sequence[float] | Array
    ) -> list[Estimate]:
        """Angular rate in rad/s, and acceleration in m/s² with gravity in it."""
        self._sequencer.add_imu(t_ns, gyro, accel)
        return self._advance()

    def add_frame(self, t_ns: int, images: Views) -> list[Estimate]:
        """One uint8 image, or one for each camera. The caller may reuse their memory at once."""
        views = images if callable(images) else checked_views(copied(images), self._given_rig)
        self._sequencer.add_frame(t_ns, views)
        return self._advance()

    def add_wheels(self, t_ns: int, speed_m_s: float, turn_rate_rad_s: float) -> list[Estimate]:
        """The wheel frame's speed along its x axis and turn rate about its z axis, on the IMU's clock."""
        if not self._given_rig.wheels:
            raise InputError("The rig has no wheels. Give Rig(wheels=Wheels(T_imu_wheels=...)).")
        self._sequencer.add_wheels(t_ns, speed_m_s, turn_rate_rad_s)
        return self._advance()

    def finish(self) -> list[Estimate]:
        """Call after the last input: works off waiting frames, and repairs what can be repaired."""
        estimates = self._advance(finished=True)
        self.pipeline.estimation.finish()
        return estimates

    def _advance(self, finished: bool = False) -> list[Estimate]:
        frames = self.pipeline.tracking.ready_frames(finished=finished)
        return [estimate for frame in frames if (estimate := self.pipeline.estimation.process(frame))]

    def backtrack(self) -> BacktrackReport:
        """Repairs the path through each dropout whose recovery has converged. Safe on any thread."""
        return self._estimator.dropout_log.backtrack()

    def trajectory(self) -> Trajectory:
        """Every pose so far, in `map`: with dropouts corrected."""
        return self._estimator.path.corrected()

    def landmarks(self) -> Array:
        """The positions (n, 3) of the points in the filter's state, in `odom`."""
        return self._estimator.landmarks_m()

    @property
    def dropouts(self) -> tuple[Dropout, ...]:
        return self._estimator.dropout_log.dropouts

    @property
    def warnings(self) -> list[str]:
        return self.pipeline.warnings()

    @property
    def reliable(self) -> bool:
        """False when the odometry itself distrusts the path. `warnings` says why."""
        return not self.pipeline.reasons_for_distrust()

    @property
    def rig(self) -> Rig:
        """The calibration, as refined so far."""
        return self._estimator.refined_rig()
