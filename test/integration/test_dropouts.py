"""Whole runs through dropouts and faults of the IMU, on simulated tracks."""

import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from spvio_ros import Config, Odometry
from spvio_ros.dropout import log as dropout_log
from spvio_ros.evaluation.metrics import resampled
from spvio_ros.geometry.rotations import from_quaternion, log, nearest_yaw, norm, transposed
from spvio_ros.sensors.measurements import Frame, ImuSample, Tracks, WheelSample
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import FIRST_FRAME_NS, simulate

PERIOD_S = 0.1


def seconds(t_ns):
    return (np.asarray(t_ns) - FIRST_FRAME_NS) / 1e9


class Run:
    """Starts from the truth, unless told otherwise, so that errors need no alignment."""

    def __init__(self, duration_s, gaps=(), *, scenario="room", cold=False, config=None, **options):
        light = replace(SCENARIOS[scenario], camera_hz=1 / PERIOD_S, imu_hz=100, points=50)
        self.simulation = simulation = simulate(light, duration_s=duration_s, **options)
        start = None if cold else replace(simulation.state_at(FIRST_FRAME_NS), covariance=1e-7 * np.eye(15))
        self.odometry = Odometry(simulation.rig, config, initial_state=start)
        self.events = simulation.events(blackouts=[(start_s - 0.01, length_s) for start_s, length_s in gaps])
        self.estimates = []

    def until(self, end_s):
        for event in self.events:
            add = {Frame: "add_frame", ImuSample: "add_imu", WheelSample: "add_wheels"}[type(event)]
            self.estimates += getattr(self.odometry, add)(*event)
            if seconds(event.t_ns) >= end_s:
                break
        return self

    def finish(self):
        last, path = self.until(np.inf).estimates[-1], self.odometry.trajectory()
        R, shift_m = last.T_map_odom[:3, :3], last.T_map_odom[:3, 3]
        assert np.allclose(R, nearest_yaw(R))
        assert np.allclose(R @ last.position_m + shift_m, path.positions_m[-1])
        assert np.allclose(R @ last.R_odom_imu, from_quaternion(path.orientations_xyzw[-1]))
        self.estimates += self.odometry.finish()
        self.t_s, self.path = seconds(self.column("t_ns")), self.odometry.trajectory()
        # The offset wanders by milliseconds at first, and a pose is that of its instant on the IMU's clock.
        instants_ns = self.column("t_ns") + (1e9 * self.column("time_offset_s")).round().astype(int)
        self.truth = resampled(self.simulation.truth, instants_ns)[1]
        self.live_error_m = self.column("position_m") - self.truth.positions_m
        self.corrected_error_m = self.path.positions_m - self.truth.positions_m
        self.tracking = np.array([estimate.state == "tracking" for estimate in self.estimates])
        return self

    def column(self, name):
        return np.array([getattr(estimate, name) for estimate in self.estimates])

    def spans_s(self):
        return [tuple(seconds([d.start_ns, d.end_ns]).round(1)) for d in self.odometry.dropouts]

    def sigmas(self):
        """How far each live position is from the truth, by its own covariance."""
        P, error = self.column("pose_covariance")[:, :3, :3], self.live_error_m
        return np.sqrt((error * np.linalg.solve(P, error[..., None])[..., 0]).sum(1))

    def assert_sound(self, step_m=0.1):
        """`step_m` is what an ordinary update may move the pose."""
        live_m, velocity = self.column("position_m"), self.column("velocity_m_s")
        assert norm(np.diff(live_m, axis=0) - velocity[:-1] * PERIOD_S).max() < step_m
        R_error = self.column("R_odom_imu") @ transposed(from_quaternion(self.truth.orientations_xyzw))
        assert np.abs(np.diff(log(R_error)[:, 2])).max() < 0.01
        assert self.sigmas()[self.t_s >= self.spans_s()[0][0]].max() < 4.5
        if all(dropout.corrected for dropout in self.odometry.dropouts):
            assert norm(np.diff(self.corrected_error_m, axis=0)).max() < step_m
        for dropout in self.odometry.dropouts:
            since_s = self.t_s - seconds(dropout.end_ns)
            assert not dropout.ended or self.tracking[(since_s >= 0) & (since_s <= 2)].any()

    def gain(self):
        return norm(self.live_error_m[-1]) / norm(self.corrected_error_m[-1])


FLICKER = [(4 + k, 0.7) for k in range(6)]


@pytest.mark.parametrize(
    ("gaps", "spans_s", "duration_s"),
    [
        pytest.param([(3, 2), (11, 10)], [(3, 5), (11, 21)], 28, id="a short one, then a long one"),
        pytest.param([(4, 2), (6.3, 2)], [(4, 6), (6.3, 8.3)], 14, id="while settling"),
        pytest.param([(4, 14), (18.6, 2)], [(4, 20.6)], 27, id="during the fresh start"),
        pytest.param([(4, 12), (18.5, 3)], [(4, 16), (18.5, 21.5)], 28, id="before convergence"),
        pytest.param(FLICKER, [(start, start + 0.7) for start, _ in FLICKER], 16, id="flicker"),
    ],
)
def test_one_dropout_after_another(gaps, spans_s, duration_s):
    run = Run(duration_s, gaps).finish()
    assert run.spans_s() == spans_s
    assert all(dropout.corrected for dropout in run.odometry.dropouts)
    run.assert_sound()
    assert run.gain() > 1


def test_stereo_is_repaired_too():
    run = Run(25, [(4, 14)], stereo=True).finish()
    run.assert_sound()
    assert run.gain() > 2


def test_a_car_keeps_its_scale_through_a_tunnel():
    run = Run(24, [(4, 12)], scenario="car").finish()
    run.assert_sound(step_m=0.6)
    assert run.tracking[run.t_s > 15.95].all()
    assert run.gain() > 1


def test_bad_frames_do_not_cut_a_recovery_short():
    plain, troubled = (Run(11, [(4, 2), *more]).finish() for more in ([], [(6.1, 0.1), (6.4, 0.3)]))
    assert troubled.spans_s() == [(4, 6)]
    troubled.assert_sound()
    moved_m = [run.odometry.dropouts[0].correction_m for run in (plain, troubled)]
    assert moved_m[1] == pytest.approx(moved_m[0], rel=0.3)


def test_losing_every_other_frame_is_no_dropout_and_costs_little():
    def blanked(event):
        """Unlike a blackout, this keeps the ids: a tracker finds its features again after one bad frame."""
        if isinstance(event, Frame) and (k := round(seconds(event.t_ns) / PERIOD_S)) >= 30 and k % 2 == 0:
            return Frame(event.t_ns, (Tracks(np.empty(0, np.int64), np.empty((0, 2))),))
        return event

    run = Run(16, config=Config(max_landmarks=0))
    run.events = map(blanked, run.events)
    run.finish()
    assert run.spans_s() == []
    assert norm(run.live_error_m).max() < 0.15


def test_a_dropout_during_start_up_only_delays_it():
    run = Run(8, [(0.5, 2)], cold=True).finish()
    assert run.spans_s() == [(0.5, 2.5)]
    assert 2.5 < run.t_s[0] < 4.5 and run.tracking.all()
    assert "before the first pose" in run.odometry.backtrack().message


def test_a_dropout_may_last_to_the_end():
    run = Run(14, [(4, 99)]).finish()
    run.assert_sound()
    assert run.t_s[-1] == pytest.approx(13.9) and not run.tracking[run.t_s > 3.95].any()
    assert not run.odometry.dropouts[0].ended
    assert "vision has not returned" in run.odometry.backtrack().message


def test_a_dropout_past_max_gap_s_is_left_alone_and_says_so():
    run = Run(13, [(4, 5)], config=Config(max_gap_s=1)).finish()
    run.assert_sound()
    assert not run.odometry.dropouts[0].corrected
    assert "max_gap_s" in run.odometry.warnings[0] and "max_gap_s" in run.odometry.backtrack().message


def test_past_max_gap_s_only_the_poses_take_memory():
    run = Run(50, [(1, 99)], config=Config(max_gap_s=1)).until(6)
    events = [event for event in run.events if seconds(event.t_ns) < 50]
    held_bytes = []
    tracemalloc.start()
    for part in np.array_split(np.arange(len(events)), 2):  # the first outlasts the checks' history
        run.events = (events[k] for k in part)
        run.until(np.inf).estimates.clear()
        held_bytes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held_bytes[1] - held_bytes[0] < 220 * 500  # each frame's IMU samples would take over 1,000


@pytest.mark.parametrize("rest_s", [12, 6], ids=["throughout", "then moving"])
def test_a_rig_at_rest_stays_put_for_as_long_as_it_rests(rest_s):
    run = Run(21, [(7, 8)], rests=[(5, rest_s)]).finish()
    run.assert_sound()
    resting = (run.t_s >= 7) & (run.t_s < min(5 + rest_s, 15))
    assert np.ptp(run.column("position_m")[resting], axis=0).max() < 0.01
    assert norm(run.corrected_error_m).max() < 0.1


@pytest.mark.parametrize("gaps", [[], [(5, 6)], [(3, 2)]], ids=["tracking", "coasting", "recovering"])
def test_a_silent_imu_starts_a_new_segment_that_owns_up_to_its_error(gaps):
    run = Run(15, gaps)
    run.events = (e for e in run.events if isinstance(e, Frame) or not 6 < seconds(e.t_ns) < 9)
    run.finish()
    assert not ((run.t_s > 6.1) & (run.t_s < 9)).any()
    assert run.tracking[run.t_s > 13].all()
    assert run.sigmas().max() < 4.5
    assert any("restarted (no IMU)" in warning for warning in run.odometry.warnings)
    assert run.odometry.dropouts[0].corrected == (gaps == [(3, 2)])


def test_an_imu_that_goes_wrong_is_not_followed_in_silence():
    run = Run(22)
    events = list(run.events)
    later = (e for e in events if isinstance(e, ImuSample) and seconds(e.t_ns) > 11)
    run.events = (
        next(later)._replace(t_ns=e.t_ns) if isinstance(e, ImuSample) and 4 < seconds(e.t_ns) < 12 else e
        for e in events
    )
    run.finish()
    assert not run.tracking[(run.t_s > 9) & (run.t_s < 12)].any()
    assert any("camera and IMU disagree" in warning for warning in run.odometry.warnings)
    assert run.tracking[run.t_s > 17].all()
    assert run.sigmas()[run.t_s > 17].max() < 4.5
    assert np.allclose(steps_m(run.path)[-20:], steps_m(run.truth)[-20:], atol=0.03)


def steps_m(trajectory):
    return norm(np.diff(trajectory.positions_m, axis=0))


def test_a_car_that_pulls_away_before_its_features_move_has_not_diverged():
    run = Run(11, scenario="car", rests=[(3, 5)]).finish()
    assert run.column("at_rest").sum() > 30
    assert run.odometry.warnings == [] and run.tracking.all()


def test_no_start_flies_through_a_scene_that_stands_still():
    run = Run(7, cold=True, rests=[(-5, 20)])
    run.events = (
        e._replace(accel_m_s2=1.15 * e.accel_m_s2) if isinstance(e, ImuSample) else e for e in run.events
    )
    assert run.until(np.inf).estimates == []
    assert any("cannot start" in warning for warning in run.odometry.warnings)


def test_backtrack_by_hand():
    run = Run(26, [(4, 14)], config=Config(auto_backtrack=False))
    odometry = run.odometry
    for t_s, reason in [(3, "no dropout"), (10, "vision has not returned"), (21, "not converged")]:
        report = run.until(t_s).odometry.backtrack()
        assert not report.corrected and reason in report.message
    before = run.until(25).odometry.trajectory()
    assert np.array_equal(before.positions_m, run.column("position_m"))

    report = odometry.backtrack()
    after = odometry.trajectory()
    assert len(report.corrected) == 1 and f"{report.corrected[0].correction_m:.3f} m" in report.message
    moved_m = norm(after.positions_m - before.positions_m)
    assert moved_m[seconds(after.t_ns) < 4].max() == 0 and moved_m[-1] > 0.1

    again = odometry.backtrack()
    assert not again.corrected and "already corrected" in again.message
    assert np.array_equal(odometry.trajectory().positions_m, after.positions_m)

    automatic = Run(26, [(4, 14)]).finish()
    assert np.array_equal(run.finish().column("position_m"), automatic.column("position_m"))
    assert np.array_equal(run.path.positions_m, automatic.path.positions_m)


def test_the_odometry_goes_on_while_a_backtrack_waits_for_its_repair(monkeypatch):
    release, repair = threading.Event(), dropout_log.repair
    monkeypatch.setattr(dropout_log, "repair", lambda *job: release.wait(60) and repair(*job))
    run = Run(14, [(2, 2)], config=Config(auto_backtrack=False)).until(11)
    caller = threading.Thread(target=run.odometry.backtrack)
    caller.start()
    run.finish()
    waited = caller.is_alive()
    release.set()
    caller.join()
    assert waited and run.odometry.dropouts[0].corrected


@pytest.mark.parametrize("automatic", [True, False])
def test_a_failure_of_the_smoother_costs_a_warning_and_no_pose(monkeypatch, automatic):
    monkeypatch.setattr(dropout_log, "repair", lambda *job: np.linalg.inv(np.zeros((2, 2))))
    run = Run(9, [(1, 1)], config=Config(auto_backtrack=automatic)).finish()
    assert "the smoother failed" in run.odometry.backtrack().message
    assert run.tracking[run.t_s > 2.5].all() and run.t_s[-1] == pytest.approx(8.9)
    assert any("LinAlgError" in warning for warning in run.odometry.warnings)


def test_a_restart_soon_after_a_gap_does_not_forfeit_its_repair():
    run = Run(26, [(3, 12)]).until(17.5)
    run.odometry.pipeline.estimation.estimator.filter.divergence.diverged = True
    run.finish()
    assert [dropout.corrected for dropout in run.odometry.dropouts] == [True, True]
    assert run.gain() > 2


def test_a_repair_keeps_what_the_wheels_knew():
    run = Run(27, [(8, 12)], scenario="rover", wheels=True).finish()
    assert run.odometry.dropouts[0].corrected
    assert norm(run.live_error_m).max() < 0.15  # the IMU alone leaves 1.5 m
    assert norm(run.corrected_error_m).max() < 1.2 * norm(run.live_error_m).max() + 0.03
