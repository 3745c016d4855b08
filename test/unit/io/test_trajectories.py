import numpy as np
import pytest
from sample_files import T0_NS, write
from scipy.spatial.transform import Rotation

from spvio_ros.errors import InputError
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.io.trajectories import read_trajectory, tum_line, write_tum

STAMPS = [T0_NS + step * 50_000_001 for step in range(3)]
XYZW = [0.1, 0.5, 0.5, 0.7]
KITTI_ROW = " ".join(map(str, np.c_[Rotation.from_quat(XYZW).as_matrix(), [1, 2, 3]].ravel()))


def rows(row):
    return "".join(row.format(ns=t, s=f"{t // 10**9}.{t % 10**9:09}") + "\n" for t in STAMPS)


def assert_is_the_sample(trajectory):
    assert trajectory.t_ns.tolist() == STAMPS
    assert trajectory.positions_m.tolist() == [[1, 2, 3]] * 3
    assert trajectory.orientations_xyzw == pytest.approx(np.array([XYZW] * 3))


@pytest.mark.parametrize(
    "text",
    [
        rows("{s} 1 2 3 0.1 0.5 0.5 0.7"),
        "# ground truth\n# timestamp tx ty tz qx qy qz qw\n" + rows("{ns} 1 2 3 0.1 0.5 0.5 0.7"),
        rows("{s};1;2;3;0,1;0,5;0,5;0,7"),
        rows("{ns},1,2,3,0.7,0.1,0.5,0.5"),
        rows("{ns},1,2,3,0.7,0.1,0.5,0.5" + ",0" * 9),
        "#timestamp,p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
        + rows("{s},1,2,3,0.7,0.1,0.5,0.5"),
        rows("{ns},1,2,3,0.7,0.1,0.5,0.5,0,0,0,"),
        rows("{s} 1 2 3 0.1 0.5 0.5 0.7" + " 0" * 12),
        "t,x,y,z,qx,qy,qz,qw\n" + rows("{ns},1,2,3,0.1,0.5,0.5,0.7"),
        rows("{s} 1 2 3 0.1 0.5 0.5 0.7") * 2 + "1700000001.5 nan nan nan 0 0 0 1\n1700000002 1 2",
    ],
)
def test_stamped_forms(tmp_path, text):
    assert_is_the_sample(read_trajectory(write(tmp_path / "poses", text)))


def test_kitti_form_needs_stamps(tmp_path):
    path = write(tmp_path / "poses/07.txt", rows(KITTI_ROW))
    with pytest.raises(InputError, match=r"times\.txt"):
        read_trajectory(path, STAMPS[1:])
    assert_is_the_sample(read_trajectory(path, STAMPS))
    write(tmp_path / "sequences/07/times.txt", rows("{s}"))
    assert_is_the_sample(read_trajectory(path))


def test_a_written_file_keeps_every_nanosecond(tmp_path):
    write_tum(
        tmp_path / "a.tum", Trajectory(np.array(STAMPS), np.array([[1.0, 2, 3]] * 3), np.array([XYZW] * 3))
    )
    assert_is_the_sample(read_trajectory(tmp_path / "a.tum"))
    assert tum_line(-5, [0, 0, 0], XYZW).startswith("-0.000000005 ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no rows"),
        (rows("{s} 1 2 3"), "line 1: .* is not a row"),
        (rows("{s} 1 2 3 4 5 6 7"), "line 1: .* not a rotation"),
    ],
)
def test_other_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_trajectory(write(tmp_path / "poses", text))
