"""A few seconds of the recording, as a bundle adjustment of their own that shares only the calibration."""

from __future__ import annotations

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.geometry.rotations import I3, apply, basis_around, running_product, unit
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.smoothing.factors import DriftFactor, InertialFactor, PlacementFactor
from spvio_ros.smoothing.parameters import SharedParameters
from spvio_ros.smoothing.preintegration import ImuSignal
from spvio_ros.smoothing.problem import BIAS_SIGMAS, FIRST_DENSITIES, GAUGE_SIGMAS
from spvio_ros.smoothing.reprojection import KeyframeTimes, Sightings
from spvio_ros.smoothing.segment import Segment
from spvio_ros.smoothing.state import BIAS, DELAY, KEYFRAME_SIZE, SegmentState
from spvio_ros.smoothing.tracks import Views, middle_sightings, sightings_of

_GRAVITY_M_S2 = 9.81  # the accelerometer's scale takes up the local difference
_LEAST_DENSITIES, _BIAS_STEPS = np.array([1e-4, 2e-3]), np.repeat([1e-6, 1e-4], 3)
_FIRST_JITTER_S, _LEAST_JITTER_S = 1e-3, 5e-5
_FIRST_INVERSE_DEPTH = 0.4
# Tracks drift, and neighbours err together. At their own noise they would overrule the IMU, whose
# residuals would then be least with a scene that is too small.
_PIXEL_INFLATION = 3.0


class CalibrationSegment(Segment):
    """It starts with the gyro's rotations, no translation, and every landmark at the same distance.

    `stamps_s` are those of the `views`. `independent_pixels` is true of simulated tracks.
    """

    def __init__(
        self,
        imu: ImuSignal,
        stamps_s: Array,
        views: Views,
        parameters: SharedParameters,
        independent_pixels: bool = False,
    ) -> None:
        count = len(stamps_s)
        times = KeyframeTimes(
            imu, stamps_s + parameters.time_offset_s, parameters.time_offset_s, _GRAVITY_M_S2
        )
        self.inertial = InertialFactor(times, FIRST_DENSITIES, _LEAST_DENSITIES)
        jitters_s = np.full((count - 1, 1), _FIRST_JITTER_S)
        self.jitter = DriftFactor(slice(DELAY, DELAY + 1), _FIRST_JITTER_S, jitters_s, 0.0, _LEAST_JITTER_S)
        biases = DriftFactor(BIAS, BIAS_SIGMAS, np.tile(_BIAS_STEPS, (count - 1, 1)), 1.0)
        # The second camera is placed later, so the first alone must give each landmark.
        ids = sightings_of([view[:1] for view in views], 1, cut=False)[1]
        known = [[Tracks(*(x[np.isin(t.ids, ids)] for x in t)) for t in view] for view in views]
        tracks = sightings_of(known, len(views[0]), cut=False)[0]
        state = self._first_state(tracks[0], parameters)
        factors = self.inertial, self.jitter, biases, PlacementFactor(np.array([0]), state, GAUGE_SIGMAS)
        super().__init__(
            times, state, tracks, factors, inflation=1.0 if independent_pixels else _PIXEL_INFLATION
        )

    def _first_state(self, seen: Sightings, parameters: SharedParameters) -> SegmentState:
        biases = np.zeros((len(self.inertial.keyframes), 6))
        increments = self.inertial.preintegrator.increments(parameters.imu_errors, biases)
        R_first_imu = running_product(np.concatenate([I3[None], increments.R_start_end]))
        R_world_imu = (
            basis_around(unit(apply(R_first_imu[:-1], increments.velocity_m_s).sum(0))).T @ R_first_imu
        )
        camera, middle = parameters.cameras[0], seen.of(middle_sightings(seen.keyframes, seen.landmarks))
        directions = apply(
            R_world_imu[middle.keyframes], camera.lens.bearings(middle.pixels) @ camera.R_imu_cam.T
        )
        values = np.zeros((len(R_world_imu), KEYFRAME_SIZE))
        return SegmentState(
            R_world_imu, values, middle.keyframes, directions, np.full(len(directions), _FIRST_INVERSE_DEPTH)
        )
