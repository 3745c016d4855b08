"""A rig that is waved by hand, as `spvio calibrate` asks for."""

import numpy as np

from spvio_ros.geometry.rotations import exp, transform
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.simulation.scenarios import Scenario

LENS = Lens(width_px=400, height_px=300, fx=300, fy=302, cx=204, cy=146, distortion=(-0.2, 0.05, 5e-4, 0))
_R_BODY_CAM = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
_R_BODY_IMU = exp(np.array([0.7, -1.9, 1.1]))  # mounted at no particular angle


def waving(roll_tilt_pan_rad=(0.3, 0.25, 0.35), reach_m=0.25, **changes):
    def poses(t_s):
        phases = 2 * np.pi * t_s[:, None]
        rotations = exp(np.array(roll_tilt_pan_rad) * np.sin(phases / (2.3, 1.7, 2.9)))
        return reach_m * np.sin(phases / (3.1, 2.1, 2.6)) + (0, 0, 1.5), rotations @ _R_BODY_IMU

    fields = {
        "duration_s": 12.0,
        "depths_m": (1.0, 4.0),
        "T_imu_cam": transform(_R_BODY_IMU.T @ _R_BODY_CAM, np.array([0.06, -0.03, 0.04])),
        "lens": LENS,
        "camera_hz": 20.0,
        "imu_hz": 200.0,
        "points": 40,
        "pixel_noise_px": 0.3,
    }
    return Scenario(poses=poses, **fields | changes)
