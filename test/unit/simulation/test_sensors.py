"""The simulator against physics: what it delivers must integrate and triangulate back to its truth."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from spvio_ros import InputError, Lens
from spvio_ros.geometry.rotations import transform
from spvio_ros.sensors.measurements import Frame, ImuSample, WheelSample
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.simulation.scenarios import MEMS, SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate
from spvio_ros.simulation.wheels import WheelErrors

PERFECT = ImuNoise(gyro_noise_density=0, gyro_random_walk=0, accel_noise_density=0, accel_random_walk=0)


def imu_of(simulation):
    return np.array([[*e.gyro_rad_s, *e.accel_m_s2] for e in simulation.events() if isinstance(e, ImuSample)])


def frames_of(simulation, **window):
    return [event for event in simulation.events(**window) if isinstance(event, Frame)]


def T_world_cam(simulation, t_ns, camera=0):
    state = simulation.state_at(t_ns)
    return transform(state.R_odom_imu, state.position_m) @ simulation.rig.cameras[camera].T_imu_cam


def triangulated(poses, lens, pixels):
    matrices = [np.linalg.inv(T)[:3] for T in poses]
    planes = [(rays[:, :2] / rays[:, 2:]).T for rays in map(lens.bearings, pixels)]
    points = cv2.triangulatePoints(*matrices, *planes)
    return (points[:3] / points[3]).T


def projected(T, lens, points):
    return lens.project((points - T[:3, 3]) @ T[:3, :3])


@pytest.mark.parametrize(("name", "length_m"), [("uav", 660), ("pedestrian", 290), ("car", 3700)])
def test_the_scenarios_are_as_long_as_the_papers(name, length_m):
    scenario = SCENARIOS[name]
    positions, _ = scenario.poses(np.arange(0, scenario.duration_s, 0.05))
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).sum() == pytest.approx(length_m, rel=0.02)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_perfect_imu_integrates_to_the_truth(name):
    simulation = simulate(name, duration_s=6, imu_noise=PERFECT)
    imu, truth, dt = imu_of(simulation), simulation.truth, 1 / simulation.scenario.imu_hz
    rotations = Rotation.from_quat(truth.orientations_xyzw)
    turns = (rotations[:-1].inv() * rotations[1:]).as_rotvec() / dt
    assert np.abs(turns - (imu[1:, :3] + imu[:-1, :3]) / 2).max() < 1e-4
    acceleration = rotations.apply(imu[:, 3:]) - (0, 0, 9.81)
    start = simulation.state_at(truth.t_ns[0])
    velocity = start.velocity_m_s + cumulative_trapezoid(acceleration, dx=dt, axis=0, initial=0)
    position = start.position_m + cumulative_trapezoid(velocity, dx=dt, axis=0, initial=0)
    assert np.abs(position - truth.positions_m).max() < 1e-3


def test_the_noise_and_the_walks_have_the_stated_densities():
    noisy, perfect = (simulate("uav", duration_s=20, imu_noise=noise) for noise in (MEMS, PERFECT))
    states = [noisy.state_at(t_ns) for t_ns in noisy.truth.t_ns[::10]]
    biases = np.array([[*state.gyro_bias_rad_s, *state.accel_bias_m_s2] for state in states])
    white = (imu_of(noisy) - imu_of(perfect))[::10] - biases
    assert white.std(0) / np.sqrt(400) == pytest.approx([1.6968e-4] * 3 + [2e-3] * 3, rel=0.1)
    assert np.diff(biases, axis=0).std(0) * np.sqrt(40) == pytest.approx(
        [1.9393e-5] * 3 + [3e-3] * 3, rel=0.1
    )


def test_at_rest_the_imu_feels_only_gravity_and_the_earth():
    earth = np.array([5e-5, 2e-5, 4e-5])
    simulation = simulate("room", duration_s=9, rests=[(4, 2)], imu_noise=PERFECT, earth_rate_rad_s=earth)
    imu, R = imu_of(simulation), simulation.state_at(FIRST_FRAME_NS + 5 * 10**9).R_odom_imu
    resting = imu[900:1300]
    assert np.abs(resting[:, :3] @ R.T - earth).max() < 2e-5
    assert np.abs(resting[:, 3:] @ R.T - (0, 0, 9.81)).max() < 1e-3
    assert np.abs(imu[-100:, :3]).max() > 0.1


def test_an_id_is_one_fixed_point_in_every_frame_and_camera_at_the_true_exposure_time():
    scenario = replace(SCENARIOS["room"], pixel_noise_px=1e-6)
    simulation = simulate(scenario, stereo=True, duration_s=1, time_offset_s=0.02, origin_m=(1e3, 0, 0))
    first, *_, last = frames_of(simulation)
    views = [*first.views, last.views[0]]
    common = set.intersection(*(set(view.ids) for view in views))
    pixels = [view.pixels[np.isin(view.ids, list(common))] for view in views]
    poses = [T_world_cam(simulation, f.t_ns + 20_000_000, c) for f, c in ((first, 0), (first, 1), (last, 0))]
    points = triangulated(poses[:2], scenario.lens, pixels[:2])
    assert len(first.views[0].ids) == len(last.views[0].ids) == 100
    assert len(common) > 30
    assert np.abs(projected(poses[2], scenario.lens, points) - pixels[2]).max() < 0.01
    assert simulation.rig.time_offset_s == 0


def test_corners_in_the_images_move_as_the_true_poses_say():
    simulation = simulate("room", images=True, stereo=True, duration_s=0.1)
    first, second = frames_of(simulation)
    corners = cv2.goodFeaturesToTrack(first.views[0], 100, 0.05, 15)
    right, later = (
        cv2.calcOpticalFlowPyrLK(first.views[0], image, corners, None)[0][:, 0]
        for image in (first.views[1], second.views[0])
    )
    lens = simulation.scenario.lens
    points = triangulated(
        [T_world_cam(simulation, first.t_ns, c) for c in (0, 1)], lens, [corners[:, 0], right]
    )
    errors = np.linalg.norm(projected(T_world_cam(simulation, second.t_ns), lens, points) - later, axis=1)
    assert len(corners) == 100
    assert np.median(errors) < 0.25


def whirling(t_s):
    """Turns about a slanted axis at 2 rad/s, while it moves at 3 m/s."""
    return t_s[:, None] * (1, 2, 2), Rotation.from_rotvec(t_s[:, None] * (0, 1.2, 1.6)).as_matrix()


@pytest.mark.parametrize("readout_s", [0.03, -0.03])
def test_a_rolling_shutter_sees_each_point_at_its_rows_time(readout_s):
    scenario = replace(SCENARIOS["room"], poses=whirling, pixel_noise_px=1e-6, points=40)
    simulation = simulate(scenario, duration_s=0.15, readout_s=readout_s)
    frames, lens = frames_of(simulation), scenario.lens
    common = set.intersection(*(set(frame.views[0].ids) for frame in frames))
    assert len(common) > 15
    for feature in common:
        pixels = [f.views[0].pixels[f.views[0].ids == feature] for f in frames]
        delays_ns = [round((pixel[0, 1] / 479 - 0.5) * readout_s * 1e9) for pixel in pixels]
        poses = [T_world_cam(simulation, f.t_ns + ns) for f, ns in zip(frames, delays_ns, strict=True)]
        point = triangulated(poses[::2], lens, pixels[::2])
        assert np.abs(projected(poses[1], lens, point) - pixels[1]).max() < 1e-3
    assert simulation.rig.cameras[0].readout_s is None


def test_a_row_of_a_rolling_image_is_that_of_a_global_one_at_its_time():
    lens = Lens(width_px=160, height_px=121, fx=100, fy=100, cx=80, cy=60)
    scenario = replace(
        SCENARIOS["room"], lens=lens, poses=lambda t_s: (np.zeros((len(t_s), 3)), whirling(t_s)[1])
    )

    def rows(**timing):
        return frames_of(simulate(scenario, images=True, duration_s=0.01, **timing))[0].views[0][
            [20, 60, 100]
        ]

    rolling = rows(readout_s=0.06).astype(int)
    for index, offset_s in enumerate([-0.02, 0, 0.02]):
        differences = np.abs(rolling - rows(time_offset_s=offset_s)).mean(1)
        assert differences[index] < 1
        assert np.delete(differences, index).min() > 5


def test_a_fisheye_has_points_behind_it_and_black_corners():
    lens = Lens(
        width_px=96, height_px=96, fx=22, fy=22, cx=48, cy=48, model="double-sphere", distortion=(-0.2, 0.6)
    )
    scenario = replace(SCENARIOS["room"], lens=lens, pixel_noise_px=1e-6)
    tracks, image = (
        frames_of(simulate(scenario, images=i, duration_s=0.3))[-1].views[0] for i in (False, True)
    )
    assert len(tracks.ids) > 95
    assert lens.valid(tracks.pixels).all()
    assert lens.bearings(tracks.pixels)[:, 2].min() < -0.2
    assert image[:5, :5].max() < 12 < image[40:56, :5].min()


def wheels_of(simulation):
    return np.array([event[1:] for event in simulation.events() if isinstance(event, WheelSample)])


def test_perfect_wheels_integrate_to_the_truth_over_more_than_a_lap():
    exact = WheelErrors(scale_sigma=0, speed_noise_m_s=0, turn_rate_noise_rad_s=0)
    simulation = simulate(replace(SCENARIOS["rover"], camera_hz=0.1), duration_s=55, wheels=exact)
    speed, turn_rate = wheels_of(simulation).T
    yaw = cumulative_trapezoid(turn_rate, dx=0.02, initial=0)
    path = cumulative_trapezoid(speed * [np.cos(yaw), np.sin(yaw), 0 * yaw], dx=0.02, initial=0).T
    truth, lever = simulation.truth, simulation.rig.wheels.T_imu_wheels[:3, 3]
    axle = truth.positions_m + Rotation.from_quat(truth.orientations_xyzw).apply(lever)
    assert np.abs(path - axle[::4]).max() < 3e-3
    assert ((np.abs(speed) < 0.01) & (turn_rate > 0.5)).sum() > 100  # turns on the spot
    assert np.median(speed) == pytest.approx(0.5, abs=0.01)


def test_wheels_have_a_scale_error_noise_and_slip_and_read_nothing_at_rest():
    scenario = replace(SCENARIOS["rover"], camera_hz=0.1)
    simulation = simulate(scenario, duration_s=9, wheels=WheelErrors(slips=[(8, 0.5)]))
    readings = wheels_of(simulation)[25:]
    assert not readings[:40].any()
    assert abs(simulation.wheel_scales[0] - 1) > 0.005
    assert readings[150:400, 0].mean() == pytest.approx(0.5 * simulation.wheel_scales[0], abs=0.002)
    assert readings[150:400].std(0) == pytest.approx([0.01, 0.02], rel=0.15)
    assert readings[400:425, 0].mean() == pytest.approx(0.75, abs=0.04)
    assert np.array_equal(imu_of(simulation), imu_of(simulate(scenario, duration_s=9)))
    with pytest.raises(InputError, match="no wheel odometry"):
        simulate("uav", duration_s=1, wheels=True)


def test_the_seed_decides_everything():
    same, again, other = (simulate("room", seed=seed, duration_s=1) for seed in (1, 1, 2))
    pixels = [frames_of(simulation)[-1].views[0].pixels for simulation in (same, again, other)]
    assert np.array_equal(imu_of(same), imu_of(again))
    assert np.array_equal(pixels[0], pixels[1])
    assert not np.array_equal(imu_of(same), imu_of(other))
    assert not np.array_equal(pixels[0], pixels[2])


def test_a_window_and_a_blackout_count_from_the_first_frame():
    frames = frames_of(simulate("uav", duration_s=4), start_s=1, duration_s=2, blackouts=[(1.5, 0.5)])
    assert frames[0].t_ns == FIRST_FRAME_NS + 10**9
    assert [len(frame.views[0].ids) for frame in frames] == [100] * 5 + [0] * 5 + [100] * 10
