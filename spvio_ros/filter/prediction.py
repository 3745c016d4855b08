"""Carries an estimate forward on the IMU, for controllers that cannot wait for the next frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spvio_ros.config import Config
from spvio_ros.estimate import Estimate
from spvio_ros.filter.propagation import ImuModel
from spvio_ros.filter.reporting import motion_fields
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.imu_window import ImuWindow


def predict(estimate: Estimate, samples: Sequence[ImuSample], rig: Rig, config: Config) -> Estimate:
    """The estimate at the last sample, stamped on the IMU's clock. Old or broken samples are skipped."""
    stamps_ns, rows = [estimate.t_ns + round(estimate.time_offset_s * 1e9)], []
    for t_ns, gyro, accel in samples:
        if t_ns > stamps_ns[-1] and np.isfinite(row := [*gyro, *accel, 0, 0]).all():
            stamps_ns.append(t_ns)
            rows.append(row)
    if not rows:
        return estimate
    imu, model = ImuWindow(np.array(stamps_ns), np.array([rows[0], *rows])), ImuModel(rig.imu_noise, config)
    nav = NavState(
        estimate.R_odom_imu,
        estimate.velocity_m_s,
        np.zeros(3),
        estimate.gyro_bias_rad_s,
        estimate.accel_bias_m_s2,
    )
    end, Phi, Q = model.propagate(nav, imu)
    J = Phi @ nav.from_additive()
    rate = imu.gyro_rad_s[-1] - nav.gyro_bias
    fields = motion_fields(
        end, estimate.position_m, J @ estimate.covariance @ J.T + Q, rate, model.rate_variance(imu)
    )
    return replace(estimate, t_ns=stamps_ns[-1], time_offset_s=0.0, **fields)
