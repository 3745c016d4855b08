"""What the tests of the core share: finite differences, a filled state, and the simulation's truth."""

import numpy as np

from spvio_ros import Camera, Config, ImuNoise, Odometry, Rig, Wheels
from spvio_ros.evaluation.consistency import estimates_of
from spvio_ros.filter.state.calibration import Calibration
from spvio_ros.filter.state.navigation import NavState
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.rotations import exp, log, transform
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.simulation.scenarios import LENS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS
from spvio_ros.sync.imu_window import ImuWindow

NOISELESS = ImuNoise(
    gyro_noise_density=0, gyro_random_walk=0, accel_noise_density=0, accel_random_walk=0, exact=True
)
# No axis is special and nothing is zero, so that no term can hide.
NAV_STATE = NavState(
    exp(np.array([0.3, -0.5, 1.1])),
    np.array([2.0, -1.0, 0.5]),
    np.array([4.0, 3.0, -2.0]),
    np.array([0.01, -0.02, 0.03]),
    np.array([0.1, 0.05, -0.08]),
)
CAMERA = Camera(lens=LENS, T_imu_cam=transform(exp(np.array([1.2, -1.1, 1.3])), [0.2, -0.1, 0.3]))
WHEELS = Wheels(T_imu_wheels=transform(exp(np.array([0.2, 0.4, -0.9])), [-0.3, 0.1, -0.4]))


def slopes(function, size, step=1e-6):
    """The Jacobian at zero, by central differences, with the argument along the last axis."""
    return np.stack([(function(e) - function(-e)) / (2 * step) for e in step * np.eye(size)], -1)


def assert_close(found, expected, share=1e-6):
    """To a share of the largest entry, which must not be zero."""
    largest = np.abs(expected).max()
    assert largest > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * largest)


def random_covariance(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, 2 * size))
    return root @ root.T / (2 * size)


def state_with_clones(count=4, landmarks=0, cameras=(CAMERA,)):
    """Clones that look the same way from half a metre apart, and a covariance with no pattern."""
    calibration = Calibration.of(
        Rig(cameras=cameras, time_offset_s=0.01, wheels=WHEELS), Config(), np.array([1.0, 2, 9])
    )
    config = Config(max_clones=4, max_landmarks=landmarks)
    state = FilterState(0, NAV_STATE, calibration, np.eye(calibration.rows.stop), config)
    rng = np.random.default_rng(1)
    for _ in range(count):
        state.t_ns += 100_000_000
        slot = state.add_clone(rng.normal(0, 1, 3))
        state.R_clones[slot] = state.R_clones[slot] @ exp(rng.normal(0, 0.05, 3))
        state.p_clones[slot] += rng.normal(0, 0.4, 3)
    used = slice(0, state.clone_rows(count - 1).stop)
    state.P[used, used] = random_covariance(used.stop)
    return state


def stamp_ns(t_s):
    return FIRST_FRAME_NS + round(t_s * 1e9)


def imu_window(events):
    samples = [event for event in events if isinstance(event, ImuSample)]
    return ImuWindow(np.array([s.t_ns for s in samples]), np.array([[*s[1], *s[2], 0, 0] for s in samples]))


def nav_of(state):
    """Of an `Estimate` or an `InitialState`."""
    return NavState(
        state.R_odom_imu, state.velocity_m_s, state.position_m, state.gyro_bias_rad_s, state.accel_bias_m_s2
    )


def additive_error(true, nav):
    """In the order of `Estimate.covariance`."""
    rest = (getattr(true, name) - getattr(nav, name) for name in ("v", "p", "gyro_bias", "accel_bias"))
    return np.concatenate([log(true.R @ nav.R.T), *rest])


def run(rig, events, config=None, start=None):
    odometry = Odometry(rig, config, initial_state=start)
    return odometry, list(estimates_of(odometry, events))
