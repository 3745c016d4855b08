"""A simulated run as a user would have it: nothing about the noise is vouched for, and no state is given."""

from dataclasses import replace

import numpy as np
from core_bench import run

from spvio_ros.evaluation.consistency import as_users_have_it
from spvio_ros.geometry.rotations import nearest_yaw, norm
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS

# A good tracker's scatter, and few features for speed.
ROOM = replace(SCENARIOS["room"], camera_hz=10, points=70, pixel_noise_px=0.2)
ROVER = replace(SCENARIOS["rover"], camera_hz=10, points=60, pixel_noise_px=0.2)


def seconds(t_ns):
    return (t_ns - FIRST_FRAME_NS) * 1e-9


def with_imu(events, change):
    """`change(t_s, gyro, accel)` returns the two new readings."""
    return (
        ImuSample(e.t_ns, *change(seconds(e.t_ns), *e[1:])) if isinstance(e, ImuSample) else e for e in events
    )


def with_tracks(events, change):
    """`change(t_s, tracks)` returns the first camera's new tracks."""
    return (
        Frame(e.t_ns, (change(seconds(e.t_ns), e.views[0]),)) if isinstance(e, Frame) else e for e in events
    )


class RoughRun:
    def __init__(self, simulation, events=None, *, config=None, rig=None, lens=None):
        """`lens` holds changes to the calibration's lenses."""
        rig = as_users_have_it(rig or simulation.rig)
        if lens:
            rig = replace(rig, cameras=tuple(replace(c, lens=replace(c.lens, **lens)) for c in rig.cameras))
        self.odometry, self.estimates = run(rig, simulation.events() if events is None else events, config)
        truths = [simulation.state_at(e.t_ns + round(e.time_offset_s * 1e9)) for e in self.estimates]
        yaw = nearest_yaw(self.estimates[0].R_odom_imu @ truths[0].R_odom_imu.T)
        self.t_s = seconds(self.column("t_ns"))
        self.positions_m = self.column("position_m")
        self.errors_m = (
            self.positions_m - np.array([t.position_m - truths[0].position_m for t in truths]) @ yaw.T
        )
        self.sigmas_m = np.sqrt([e.pose_covariance.diagonal()[:3] for e in self.estimates])

    def column(self, name):
        return np.array([getattr(e, name) for e in self.estimates])

    @property
    def worst_m(self):
        return norm(self.errors_m).max()

    @property
    def honest(self):
        """Nine poses in ten are within 3σ and a centimetre."""
        return (np.abs(self.errors_m) < 3 * self.sigmas_m + 0.01).all(1).mean() > 0.9

    def warns_of(self, text):
        return any(text in warning for warning in self.odometry.warnings)
