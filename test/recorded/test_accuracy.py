"""The accuracy targets on real recordings, all with the default settings and scored on the live poses."""

from itertools import count

import numpy as np
import pytest
from core_bench import run

from spvio_ros import State, Trajectory
from spvio_ros.evaluation.metrics import Comparison, coverage
from spvio_ros.evaluation.truth_start import start_from_truth
from spvio_ros.geometry.rotations import norm
from spvio_ros.io.opening import open_recording
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.threads import use_one_thread_a_library


class Run:
    def __init__(self, folder, stereo=False, from_truth=False, imu_step=1, **choices):
        use_one_thread_a_library()
        recording = open_recording(folder, stereo=stereo)
        start, events = None, recording.events(**choices)
        samples = count()
        events = (e for e in events if not isinstance(e, ImuSample) or next(samples) % imu_step == 0)
        if from_truth:
            start, events = start_from_truth(recording.truth(), events)
        self.frames_ns, self.truth = [], recording.truth
        self.odometry, self.estimates = run(recording.rig, map(self._noted, events), start=start)
        columns = ("t_ns", "position_m", "orientation_xyzw")
        self.live = Trajectory(*(np.array([getattr(e, name) for e in self.estimates]) for name in columns))
        self.first_pose_s = (self.live.t_ns[0] - self.frames_ns[0]) * 1e-9
        self.coverage = coverage(self.live, np.array(self.frames_ns))

    def _noted(self, event):
        if isinstance(event, Frame):
            self.frames_ns.append(event.t_ns)
        return event

    def ate_m(self, path=None):
        return Comparison(path or self.live, self.truth()).ate_m()


def test_a_rig_moved_by_hand_is_followed_to_millimetres(recordings):
    """Rounding alone moves this from 3.5 to 6.1 mm, so OpenVINS's 5.6 mm is left to the benchmark."""
    found = Run(recordings / "real/euroc_mh01")
    assert found.ate_m() <= 0.008
    assert found.first_pose_s <= 2.2
    assert found.live.t_ns.tolist() == found.frames_ns[-len(found.live) :]
    assert not found.odometry.dropouts


def test_later_starts_are_prompt_and_do_not_diverge(recordings):
    runs = [Run(recordings / "real/euroc_mh01", start_s=start_s, duration_s=8) for start_s in (5, 10, 15)]
    assert max(found.ate_m() for found in runs) <= 0.03
    assert np.median([found.first_pose_s for found in runs]) <= 1.5


@pytest.mark.parametrize(
    ("blackout", "limit_m"), [((6, 3), 0.022), ((22, 5), 0.014)], ids=["moving", "at rest"]
)
def test_a_blackout_costs_no_more_than_it_costs_openvins(recordings, blackout, limit_m):
    found = Run(recordings / "real/euroc_mh01", blackouts=[blackout])
    (dropout,) = found.odometry.dropouts
    assert found.ate_m(found.odometry.trajectory()) <= min(limit_m, 1.1 * found.ate_m())
    assert found.coverage >= 0.9
    assert all(e.state is State.TRACKING for e in found.estimates if e.t_ns >= dropout.end_ns + 2e9)


def test_a_rig_at_rest_starts_and_stays_put(recordings):
    found = Run(recordings / "real/euroc_v101_rest")
    assert found.first_pose_s <= 1.5
    assert norm(found.live.positions_m - found.live.positions_m[0]).max() <= 0.02
    assert not found.odometry.dropouts


@pytest.mark.parametrize(
    ("name", "choices", "limit_m"),
    [
        ("tracks/euroc_v101", {}, 0.025),
        ("tracks/kitti_07", {}, 3),
        ("tracks/kitti_07", {"stereo": True}, 1.5),
        ("tracks/kitti_01", {"from_truth": True}, 20),
        ("tracks/kitti_01", {"stereo": True}, 12),
    ],
    ids=["drone", "town", "town in stereo", "highway from the true start", "highway in stereo"],
)
def test_real_tracks_meet_their_target(recordings, name, choices, limit_m):
    found = Run(recordings / name, **choices)
    assert found.ate_m() <= limit_m
    assert found.coverage >= 0.9
    assert not found.odometry.dropouts


def test_a_car_that_starts_at_speed_finds_its_scale(recordings):
    found = Run(recordings / "real/kitti_00")
    assert found.ate_m() <= 1.0
    assert found.coverage >= 0.85
    assert not found.odometry.dropouts


def test_so_does_one_with_one_imu_sample_a_frame(recordings):
    found = Run(recordings / "real/kitti_00", imu_step=10)
    assert found.ate_m() <= 1.0 and found.odometry.reliable


@pytest.mark.parametrize("start_s", [9, 12, 31, 36])
def test_a_start_in_a_highways_traffic_owns_up_to_its_speed(recordings, start_s):
    """These starts find under half of the true speed."""
    found = Run(recordings / "tracks/kitti_01", start_s=start_s, duration_s=4)
    first, truth = found.estimates[0], found.truth()
    k = truth.t_ns.searchsorted(first.t_ns)
    true_m_s = (
        norm(truth.positions_m[k + 1] - truth.positions_m[k - 1]) / np.ptp(truth.t_ns[[k - 1, k + 1]]) * 1e9
    )
    assert abs(norm(first.velocity_m_s) - true_m_s) < 4 * np.sqrt(first.twist_covariance[:3, :3].trace())
