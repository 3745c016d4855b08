"""The calibration, on simulated tracks with a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from waving import LENS, waving

from spvio_ros.calibration.calibrator import calibrate
from spvio_ros.calibration.motion import Undetermined
from spvio_ros.errors import InputError, SpvioError
from spvio_ros.geometry.rotations import log
from spvio_ros.sensors.measurements import Frame, ImuSample, Tracks
from spvio_ros.sensors.rig import ImuNoise
from spvio_ros.simulation.scenarios import MEMS, SCENARIOS
from spvio_ros.simulation.simulate import simulate

FISHEYE = replace(LENS, fx=100, fy=100, model="double-sphere", distortion=(-0.2, 0.58))


def calibrated(simulation, change=lambda event: event, **options):
    """From nothing but the size of the images."""
    wrong = replace(LENS, fx=1000, fy=1000, distortion=())
    cameras = [replace(camera, lens=wrong, T_imu_cam=np.eye(4)) for camera in simulation.rig.cameras]
    rough = replace(simulation.rig, cameras=cameras, imu_noise=ImuNoise())
    return calibrate(map(change, simulation.events()), rough, **options)


def errors_in_sigmas(found, simulation, readout_s=0.0, time_offset_s=0.0):
    errors = {"time offset": 1e3 * (found.rig.time_offset_s - time_offset_s)}
    for index, (ours, true) in enumerate(zip(found.rig.cameras, simulation.rig.cameras, strict=True)):
        lens = ours.lens.parameters - true.lens.parameters
        errors |= {
            f"cam{index} focal length": lens[:2],
            f"cam{index} principal point": lens[2:4],
            f"cam{index} distortion": lens[4:],
            f"cam{index} rotation": np.degrees(log(ours.T_imu_cam[:3, :3] @ true.T_imu_cam[:3, :3].T)),
            f"cam{index} position": 1e3 * (ours.T_imu_cam - true.T_imu_cam)[:3, 3],
            f"cam{index} readout": 1e3 * (ours.readout_s - readout_s),
        }
    return np.concatenate([error / found.values[name].sigmas for name, error in errors.items()])


def test_the_errors_are_small_and_match_the_sigmas():
    ratios = []
    for seed, timing in enumerate([(0.025, 0.4), (-0.01, -0.07), (0.0, 0.0)]):
        simulation = simulate(waving(), seed=seed, readout_s=timing[0], time_offset_s=timing[1])
        found = calibrated(simulation)
        ratios.append(errors_in_sigmas(found, simulation, *timing))
        assert found.rig.cameras[0].lens.fx == pytest.approx(LENS.fx, rel=0.01)
        assert found.rig.cameras[0].readout_s == pytest.approx(timing[0], abs=1e-3)
        assert found.rig.imu_noise == ImuNoise()  # there was no rest
    assert found.rig.cameras[0].readout_s == 0
    assert np.abs(ratios).max() < 3.5
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_slow_and_smooth_rotation_is_enough():
    scenario = replace(SCENARIOS["room"], duration_s=20, points=40, pixel_noise_px=0.3, lens=LENS)
    simulation = simulate(scenario, time_offset_s=0.1)
    assert np.abs(errors_in_sigmas(calibrated(simulation), simulation, time_offset_s=0.1)).max() < 3.5


def test_a_stereo_pair_and_the_noise_at_rest():
    simulation = simulate(waving(duration_s=23), stereo=True, rests=[(0, 8)])
    found = calibrated(simulation)
    assert np.abs(errors_in_sigmas(found, simulation)).max() < 3.5
    assert found.values["stereo baseline"].numbers == pytest.approx([110], rel=0.02)
    for name in "gyro", "accel":
        true = getattr(MEMS, f"{name}_noise_density")
        measured = getattr(found.rig.imu_noise, f"{name}_noise_density")
        assert abs(measured - true) < 3 * found.values[f"{name} noise"].sigmas[0] < 0.4 * true


def test_a_fisheye_gets_a_model_that_suits_it_and_no_other():
    simulation = simulate(waving(lens=FISHEYE))
    lens = calibrated(simulation).rig.cameras[0].lens
    pixels = np.array([[204.0, 146], [300, 200], [385, 146]])  # the last is some 90° off the axis
    assert lens.model == "equidistant"
    assert np.abs(lens.project(FISHEYE.bearings(pixels)) - pixels).max() < 1
    with pytest.raises(SpvioError, match="cannot describe this lens"):
        calibrated(simulation, lens_model="radial-tangential")


def test_wrong_tracks_jittering_stamps_and_a_gyro_that_is_off_scale():
    rng = np.random.default_rng(0)
    robot_px = rng.uniform((0, 220), (400, 300), (30, 2))  # a part of it that is in view

    def spoil(event):
        if isinstance(event, ImuSample):
            return event._replace(gyro_rad_s=1.04 * event.gyro_rad_s + 0.05)
        ids, pixels = event.views[0]
        slid = pixels + (ids % 8 == 0)[:, None] * 15 * np.sin(event.t_ns % 10**11 * 1e-9 + ids)[:, None]
        ids, slid = np.r_[ids, 10**6 + np.arange(30)], np.vstack([slid, robot_px])
        wild_ns = 10**12 * (event.t_ns == simulation.frame_stamps_ns[30])
        return Frame(event.t_ns + round(rng.normal(0, 4e6)) + wild_ns, (Tracks(ids, slid),))

    simulation = simulate(waving())
    found = calibrated(simulation, spoil)
    assert np.abs(errors_in_sigmas(found, simulation)).max() < 3.5
    assert found.rig.cameras[0].lens.fx == pytest.approx(LENS.fx, rel=0.01)
    assert "scale is off by about 4%" in found.warnings[0]
    assert "jitter" in found.warnings[1]


@pytest.mark.parametrize(
    ("motion", "missing"),
    [
        ({"roll_tilt_pan_rad": (0, 0, 0)}, "All rotation is missing"),
        ({"roll_tilt_pan_rad": (0, 0, 0.4)}, "Missing is tilt and roll"),
        ({"roll_tilt_pan_rad": (0.02, 0.02, 0.02)}, "Missing is brisker rotation"),
        ({"reach_m": 0}, r"determine: cam0 position.* Missing is translation"),
        ({"duration_s": 5}, "through only 5 s of motion"),
    ],
)
def test_missing_motion_is_named(motion, missing):
    with pytest.raises(Undetermined, match=missing):
        calibrated(simulate(waving(**motion)))


@pytest.mark.parametrize(
    ("gyro_gain", "accel_gain", "cause"),
    [(57.3, 1, "rad/s"), (-1, 1, "mirror"), (1, 1 / 9.81, "where gravity is"), (1, -1, "sign is reversed")],
)
def test_wrong_units_and_signs_are_named(gyro_gain, accel_gain, cause):
    def spoil(event):
        if isinstance(event, ImuSample):
            return ImuSample(event.t_ns, gyro_gain * event.gyro_rad_s, accel_gain * event.accel_m_s2)
        return event

    with pytest.raises(InputError, match=cause):
        calibrated(simulate(waving()), spoil)
