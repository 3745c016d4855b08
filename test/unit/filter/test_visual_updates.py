"""The visual updates, against pixels computed from first principles and against the paper's formulas."""

from copy import deepcopy
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from core_bench import assert_close, slopes, state_with_clones

from spvio_ros import Camera, Config, Rig
from spvio_ros.filter.feature_database import FrameFeatures
from spvio_ros.filter.focus import Focus
from spvio_ros.filter.pixel_noise import PixelNoise
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.update import pose_only
from spvio_ros.filter.update.points import VISUAL_UPDATES, pose_only_point, triangulated_point
from spvio_ros.filter.update.reprojection import observations_of, reproject
from spvio_ros.filter.update.slam import SlamUpdater
from spvio_ros.frontend.tracked_frame import Bearings
from spvio_ros.geometry.rotations import apply, exp, log, norm, transform, transposed, unit
from spvio_ros.initialization.in_motion import _carried, _Poses
from spvio_ros.sensors.measurements import Tracks
from spvio_ros.simulation.scenarios import LENS

NOISE_PX, CLONES, POINTS = 0.7, 5, 3
FIRST = Camera(lens=LENS, T_imu_cam=transform(exp(np.array([1.2, -1.1, 1.3])), [0.2, -0.1, 0.3]))
SECOND = Camera(
    lens=replace(LENS, model="equidistant", distortion=(0.02, -0.01, 0, 0)),
    T_imu_cam=FIRST.T_imu_cam @ transform(exp(np.array([0.02, -0.1, 0.05])), [0.3, 0.02, -0.01]),
)
RIGS = pytest.mark.parametrize("cameras", [(FIRST,), (FIRST, SECOND)], ids=["one camera", "stereo"])


class Scene:
    """Points that every clone sees with every camera."""

    def __init__(self, cameras):
        self.cameras = cameras
        self.state = state = state_with_clones(CLONES, POINTS, cameras)
        ahead_m = np.array([[-1.5, 0.5, 5], [1, -1, 4], [2, 1.5, 8]])
        self.points_m = state.p_clones[0] + ahead_m @ state.R_clones[0].T
        self.pixels = self.seen(self.points_m, state)

    def moved(self, error_visual):
        """By errors of the clones, or of the optics and the clones."""
        state, error = deepcopy(self.state), np.zeros(len(self.state.P))
        error[state.CLONES.stop - len(error_visual) : state.CLONES.stop] = error_visual
        state.correct(error)
        return state

    def seen(self, points_m, state):
        """Pixels (points, clones, cameras, 2), each from where the camera was at its own row's time."""
        clones, views = state.clones, []
        calibration = state.calibration
        for lens, T, readout_s in zip(
            calibration.lenses, calibration.T_first_cams, calibration.readouts_s, strict=True
        ):
            late_s = np.zeros((len(points_m), CLONES, 1))
            for _ in range(4):
                R, p = exp(clones.rates_rad_s * late_s) @ clones.R, clones.p + clones.velocities_m_s * late_s
                pixels = lens.project((apply(transposed(R), points_m[:, None] - p) - T[:3, 3]) @ T[:3, :3])
                late_s = readout_s * (pixels[..., 1:] / (lens.height_px - 1) - 0.5)
            views.append(pixels)
        return np.stack(views, 2)

    def frame(self, pixels):
        tracks = [Tracks(np.arange(len(pixels)), own) for own in pixels.swapaxes(0, 1)]
        rays = [Bearings.through(camera.lens, own) for camera, own in zip(self.cameras, tracks, strict=True)]
        return FrameFeatures(tracks, rays)

    def observations(self, pixels, state=None, seen=True):
        state = state or self.state
        seen = np.broadcast_to(np.array(seen, bool)[..., None], pixels.shape[:3]).copy()
        return observations_of(pixels, seen, state.clones, state.calibration, NOISE_PX)

    def noisy(self, sigma_px):
        return self.pixels + np.random.default_rng(0).normal(0, sigma_px, self.pixels.shape)

    def landmarks(self, pixels, anchor):
        observations, rig, config = (
            self.observations(pixels),
            Rig(cameras=self.cameras),
            Config(landmark_slide=0),
        )
        landmarks = SlamUpdater(self.state, PixelNoise(rig, config), Focus(rig, config), config)
        points = pose_only_point(observations)
        tracks = pose_only.constraints(points, observations, CLONES)
        errors = tracks.point_step, tracks.point_gain, tracks.point_covariance
        landmarks.add(np.arange(POINTS), points, *errors, anchor)
        return landmarks


def positions_m(points):
    return points.centres + points.directions / points.inverse_depths[:, None]


def corrected(state, landmarks, error):
    state, landmarks = deepcopy((state, landmarks))
    state.correct(error)
    return state, landmarks.positions_m()


def joint_covariance(state, landmarks):
    """Of the clones' errors and the landmarks' places in the world: the same whichever clone anchors them."""
    J = slopes(lambda e: corrected(state, landmarks, e)[1].ravel(), len(state.P))
    J = np.vstack([np.eye(len(state.P))[state.CLONES], J])
    return J @ state.P @ J.T


def test_each_camera_has_its_own_readout_time():
    scene = Scene((replace(FIRST, readout_s=0.0), replace(SECOND, readout_s=0.03)))
    shifts_px = np.abs(scene.pixels - Scene((FIRST, SECOND)).pixels).max((0, 1, 3))
    assert shifts_px[0] < 1e-9 and shifts_px[1] > 1
    observations = scene.observations(scene.pixels)
    assert np.abs(reproject(pose_only_point(observations), observations).residuals).max() < 0.01


@RIGS
def test_residuals_are_in_raw_pixels(cameras):
    scene = Scene(cameras)
    points = pose_only_point(scene.observations(scene.pixels))
    assert_close(positions_m(points), scene.points_m)
    fit = reproject(points, scene.observations(pixels := scene.noisy(1)))
    assert_close(fit.residuals.ravel() * NOISE_PX, (pixels - scene.pixels).ravel(), 0.01)


@RIGS
@pytest.mark.parametrize("nearness", [1, 0], ids=["near", "at infinity"])
def test_the_reprojection_jacobians(cameras, nearness):
    scene = Scene(cameras)
    observations = scene.observations(pixels := scene.noisy(3))
    points = pose_only_point(observations)
    points = points._replace(inverse_depths=nearness * points.inverse_depths)

    def with_clones_moved(error):
        return -reproject(points, scene.observations(pixels, scene.moved(np.tile(error, CLONES)))).residuals

    def with_points_moved(error):
        directions, rho = points.directions + points.tangents @ error[:2], points.inverse_depths + error[2]
        return -reproject(points._replace(directions=directions, inverse_depths=rho), observations).residuals

    fit = reproject(points, observations)
    used = fit.in_front  # at infinity, a near point's ray may be too far off for any use
    assert used.sum() >= 2
    assert_close(fit.J_pose[used], slopes(with_clones_moved, 6)[used])
    assert_close(fit.J_point[used], slopes(with_points_moved, 3)[used])

    def with_optics_moved(error):
        moved = scene.moved(np.pad(error, (0, 6 * CLONES)))
        return -reproject(points, scene.observations(pixels, moved)).residuals

    by_optics = slopes(with_optics_moved, fit.J_optics.shape[-1])
    for column in range(fit.J_optics.shape[-1]):
        if not by_optics[used][..., column].any():  # the baseline does not move a point at infinity
            assert not fit.J_optics[used][..., column].any()
            continue
        assert_close(fit.J_optics[used][..., column], by_optics[used][..., column], 1e-4)


def test_a_tracks_jacobian_by_each_clones_zoom():
    scene = Scene((FIRST,))
    scene.state.free_zoom()
    points, zooms = pose_only_point(scene.observations(scene.pixels)), np.r_[scene.state.ZOOMS]

    def constraints(error):
        moved = scene.moved(np.pad(error, (0, 6 * CLONES)))
        return pose_only.constraints(points, scene.observations(scene.pixels, moved), CLONES)

    H = constraints(np.zeros(CLONES)).H[..., zooms - scene.state.VISUAL.start]
    assert np.abs(H).max() > 10
    assert_close(H, slopes(lambda error: -constraints(error).residuals, CLONES), 1e-4)


@RIGS
def test_a_rolling_shutter_leaves_no_residual_once_its_readout_is_known(cameras):
    scene = Scene(cameras)
    rolling = scene.moved(np.pad([0.03], (0, scene.state.VISUAL.stop - scene.state.VISUAL.start - 1)))
    pixels = scene.seen(scene.points_m, rolling)
    points = pose_only_point(scene.observations(scene.pixels))
    assert np.abs(reproject(points, scene.observations(pixels)).residuals).max() > 3
    assert np.abs(reproject(points, scene.observations(pixels, rolling)).residuals).max() < 1e-3


def test_an_error_that_all_disparities_share_is_weighed_as_one():
    scene = Scene((FIRST, SECOND))
    T = scene.state.calibration.T_first_cams[1]
    along_baseline = unit(T[:3, 3]) @ T[:3, :3]
    points = pose_only_point(scene.observations(scene.pixels))

    def tracks_with(toe_in_rad):
        pixels = scene.pixels.copy()
        bearings = SECOND.lens.bearings(pixels[:, :, 1].reshape(-1, 2)) + toe_in_rad * along_baseline
        pixels[:, :, 1] = SECOND.lens.project(bearings).reshape(POINTS, CLONES, 2)
        return pose_only.constraints(points, scene.observations(pixels), CLONES)

    per_radian = slopes(lambda e: tracks_with(e).residuals, 1)[..., 0]
    assert_close(tracks_with(0).per_shared, 1e-3 * per_radian, 1e-4)
    tracks = tracks_with(2e-3)
    H, shared = np.concatenate(tracks.H), tracks.per_shared.ravel()
    weighed = np.linalg.solve(np.eye(len(H)) + np.outer(shared, shared), H).T
    found = pose_only.summed(tracks, np.ones(POINTS), scene.state.VISUAL)
    assert_close(found.H.T @ found.H, weighed @ H)
    assert_close(found.H.T @ found.residual, weighed @ tracks.residuals.ravel())


def papers_residual(pixels, R, p):
    """Of one track: `repro PA` with `3Dpos PO`, whose second norm turns from j to k; in raw pixels."""
    rays = LENS.bearings(pixels)
    rays = rays / rays[:, 2:]

    def turned(j, i):
        return R[i].T @ R[j] @ rays[j]

    def shift(j, i):
        return R[i].T @ (p[j] - p[i])

    views = range(len(rays))
    j, k = max(combinations(views, 2), key=lambda jk: norm(np.cross(unit(rays[jk[1]]), unit(turned(*jk)))))
    baseline, parallax = norm(np.cross(shift(j, k), rays[k])), norm(np.cross(rays[k], turned(j, k)))
    points = np.array([baseline * turned(j, i) + parallax * shift(j, i) for i in views])
    return (pixels - LENS.project(points)).ravel()


def papers_track(scene, pixels, views):
    """The Jacobian and the residual, whitened by the covariance that the pixels' noise gives the residual."""

    def residual(state=scene.state, noise=0):
        own = pixels[views] + np.reshape(noise, (-1, 2) if np.ndim(noise) else ())
        return papers_residual(own, state.R_clones[views], state.p_clones[views])

    H = slopes(lambda e: -residual(scene.moved(e)), 6 * CLONES)
    axes, sigmas, _ = np.linalg.svd(NOISE_PX * slopes(lambda e: residual(noise=e), 2 * len(views), 0.01))
    rank = 2 * len(views) - 3
    assert sigmas[rank] < 0.02 * sigmas[rank - 1]
    whitener = (axes[:, :rank] / sigmas[:rank]).T
    return whitener @ H, whitener @ residual()


@pytest.mark.parametrize(("sigma_px", "share"), [(0.03, 1e-3), (1, 0.02)])
def test_the_batched_update_is_the_papers_explicit_one_whitened(sigma_px, share):
    """They project onto different planes, so they differ in the second order of the noise."""
    scene = Scene((FIRST,))
    pixels, seen = scene.noisy(sigma_px), np.array([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0], [0, 1, 1, 1, 1]])
    explicit = [papers_track(scene, pixels[f, :, 0], np.flatnonzero(seen[f])) for f in range(POINTS)]
    H, residual = map(np.concatenate, zip(*explicit, strict=True))

    observations = scene.observations(pixels, seen=seen)
    tracks = pose_only.constraints(pose_only_point(observations), observations, CLONES)
    tracks = tracks._replace(H=tracks.H[..., -6 * CLONES :].copy())
    batched = pose_only.summed(tracks, np.ones(POINTS), scene.state.CLONES)
    assert tracks.degrees.tolist() == [7, 3, 5]
    assert_close(batched.H.T @ batched.H, H.T @ H, share)
    assert_close(batched.H.T @ batched.residual, H.T @ residual, share)
    P = 1e-7 * scene.state.P[batched.columns, batched.columns]
    gates = [r @ np.linalg.solve(J @ P @ J.T + np.eye(len(r)), r) for J, r in explicit]
    assert_close(pose_only.chi_squares(tracks, P), gates, share)


@RIGS
@pytest.mark.parametrize("update", VISUAL_UPDATES)
def test_the_tracks_measure_the_clones_errors(cameras, update):
    scene, error = Scene(cameras), np.random.default_rng(0).normal(0, 2e-4, 6 * CLONES)
    observations = scene.observations(scene.seen(scene.points_m, scene.moved(error)))
    tracks = pose_only.constraints(VISUAL_UPDATES[update](observations), observations, CLONES)
    assert_close(tracks.residuals, tracks.H[..., -6 * CLONES :] @ error, 3e-3)


def test_a_track_without_parallax_tells_of_rotation_only():
    scene = Scene((FIRST,))
    scene.pixels = scene.seen(1e6 * (scene.points_m - scene.state.p_clones[0]), scene.state)
    observations = scene.observations(scene.noisy(0.3))
    H = pose_only.constraints(pose_only_point(observations), observations, CLONES).H
    H = H[..., -6 * CLONES :].reshape(-1, 2, 3)
    assert np.abs(H[:, 0]).max() > 100
    assert not H[:, 1].any()


@RIGS
def test_a_new_landmark_is_the_least_squares_point_with_its_covariance(cameras):
    scene = Scene(cameras)
    state, pixels = scene.state, scene.noisy(0.01)
    state.clear(state.OPTICS)
    state.P *= 1e-6  # or the clones' doubt would drown the pixels'
    P_clones = state.P[state.CLONES, state.CLONES].copy()
    by_point = slopes(lambda e: scene.seen(scene.points_m + e.reshape(-1, 3), state).ravel(), 3 * POINTS)
    by_clones = slopes(lambda e: scene.seen(scene.points_m, scene.moved(e)).ravel(), 6 * CLONES)
    solver = np.linalg.pinv(by_point)
    J = np.vstack([np.eye(6 * CLONES), -solver @ by_clones])
    expected = J @ P_clones @ J.T
    expected[6 * CLONES :, 6 * CLONES :] += NOISE_PX**2 * solver @ solver.T

    landmarks = scene.landmarks(pixels, anchor=2)
    offsets_m = solver @ (pixels - scene.pixels).ravel()
    assert_close((landmarks.positions_m() - scene.points_m).ravel(), offsets_m, 0.01)
    assert_close(
        (positions_m(triangulated_point(scene.observations(pixels))) - scene.points_m).ravel(),
        offsets_m,
        0.01,
    )
    sigmas = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_close(joint_covariance(state, landmarks) / sigmas, expected / sigmas, 0.005)


@RIGS
def test_the_landmark_measurement(cameras):
    scene = Scene(cameras)
    state, landmarks = scene.state, scene.landmarks(scene.pixels, anchor=1)

    def predicted(error):
        moved, points_m = corrected(state, landmarks, error)
        return scene.seen(points_m, moved)[:, 4].ravel() / NOISE_PX

    pixels = scene.noisy(0.01)[:, 4]
    (found,) = landmarks.measure(scene.frame(pixels), 4, NOISE_PX).measurements
    assert_close(found.H, slopes(predicted, len(state.P))[:, found.columns], 1e-3)
    assert_close(found.residual, (pixels - scene.pixels[:, 4]).ravel() / NOISE_PX, 1e-3)


def test_a_landmark_that_keeps_missing_is_gated_and_then_dropped():
    scene = Scene((FIRST,))
    scene.state.P *= 1e-8
    landmarks, pixels = scene.landmarks(scene.pixels, anchor=1), scene.pixels[:, 4].copy()
    pixels[1] += 30
    assert [landmarks.measure(scene.frame(pixels), 4, NOISE_PX).passed for _ in range(9)] == [2] * 9
    assert_close(landmarks.positions_m(), scene.points_m[[0, 2]])


def test_a_new_anchor_changes_neither_a_landmark_nor_what_is_known_of_it():
    scene = Scene((FIRST,))
    scene.state.P *= 1e-6
    state, landmarks = scene.state, scene.landmarks(scene.pixels, anchor=0)
    state.landmarks += 0.05  # off the axis, as after updates
    places_m, covariance = landmarks.positions_m(), joint_covariance(state, landmarks)
    landmarks.change_anchor(0, 3)
    assert_close(joint_covariance(state, landmarks), covariance)
    state.p_clones[0] += 1
    assert_close(landmarks.positions_m(), places_m)


@pytest.mark.parametrize("factor", [1, 2.5])
def test_the_start_up_carries_a_measurement_from_the_cameras_path_to_the_imus(factor):
    """The two paths may be metres apart, and the IMU's may be larger by the factor."""
    rng, state = np.random.default_rng(0), state_with_clones(CLONES)
    seen_from = _Poses(state.R_clones, state.p_clones)
    flown = _Poses(exp(rng.normal(0, 1e-5, (CLONES, 3))) @ seen_from.R, rng.normal(0, 3, (CLONES, 3)))
    measured = Measurement(rng.normal(size=(8, 6 * CLONES)), rng.normal(size=8), state.CLONES)
    expected = rng.normal(0, np.tile(np.repeat([1e-5, 0.5], 3), CLONES))

    def left_over(error):
        true = flown.plus(expected + error)
        turns = log(true.R @ transposed(seen_from.R))
        shifts = true.p / factor - seen_from.p - np.cross(turns, seen_from.p)
        return measured.residual - measured.H @ np.hstack([turns, shifts]).ravel()

    carried = _carried(measured, seen_from, flown, expected).enlarged(factor)
    assert_close(carried.residual, left_over(0), 1e-8)
    assert_close(carried.H, -slopes(left_over, 6 * CLONES), 1e-4)
