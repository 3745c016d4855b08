"""Copies of a EuRoC folder with a mistake or a fault made on purpose."""

import json
import shutil

import cv2
import numpy as np
import yaml
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from spvio_ros.cli.main import spvio

GYRO, ACCEL = slice(0, 3), slice(3, 6)


class Copy:
    """Change its attributes, then `write` it. The images are links to the original's."""

    def __init__(self, original, folder):
        self.original, self.folder = original / "mav0", folder
        table = self.original / "imu0/data.csv"
        self.t_ns = np.loadtxt(table, np.int64, delimiter=",", usecols=0)
        self.imu = np.loadtxt(table, delimiter=",", usecols=range(1, 7))
        names = sorted(path.name for path in self.original.glob("cam?"))
        self.cameras = [yaml.safe_load((self.original / n / "sensor.yaml").read_text()) for n in names]
        self.frames = [self._frames(self.original / name) for name in names]  # [stamp, path or bytes]
        self.cut_short = False

    @staticmethod
    def _frames(camera):
        rows = [line.split(",") for line in (camera / "data.csv").read_text().splitlines() if line[0] != "#"]
        return [[int(t_ns), camera / "data" / name.strip()] for t_ns, name in rows]

    def during(self, start_s, duration_s):
        t_s = (self.t_ns - self.frames[0][0][0]) * 1e-9
        return (t_s >= start_s) & (t_s < start_s + duration_s)

    def take_samples(self, rows):
        self.t_ns, self.imu = self.t_ns[rows], self.imu[rows]

    def change_transforms(self, change):
        for camera in self.cameras:
            camera["T_BS"]["data"] = change(np.reshape(camera["T_BS"]["data"], (4, 4))).ravel().tolist()

    def write(self):
        root = self.folder / "mav0"
        self._table(root / "imu0", ([t, *row] for t, row in zip(self.t_ns, self.imu.tolist(), strict=True)))
        shutil.copyfile(self.original / "imu0/sensor.yaml", root / "imu0/sensor.yaml")
        (root / "state_groundtruth_estimate0").symlink_to(self.original / "state_groundtruth_estimate0")
        for index, (camera, frames) in enumerate(zip(self.cameras, self.frames, strict=True)):
            folder = root / f"cam{index}"
            self._table(folder, ((t_ns, f"{k}.jpg") for k, (t_ns, _) in enumerate(frames)))
            (folder / "sensor.yaml").write_text(yaml.safe_dump(camera))
            (folder / "data").mkdir()
            for k, (_, image) in enumerate(frames):
                path = folder / f"data/{k}.jpg"
                path.write_bytes(image) if isinstance(image, bytes) else path.symlink_to(image)
        return self.folder

    def _table(self, folder, rows):
        folder.mkdir(parents=True)
        lines = [",".join(map(str, row)) + "\n" for row in rows]
        if self.cut_short:
            lines[-1] = lines[-1][: len(lines[-1]) // 2]
        (folder / "data.csv").write_text("".join(lines))


def command(*arguments):
    return CliRunner().invoke(spvio, list(map(str, arguments)), catch_exceptions=False)


def warnings_of(out):
    return json.loads((out / "summary.json").read_text())["warnings"]


def scaled(columns, factor):
    def make(copy):
        copy.imu[:, columns] *= factor

    return make


def columns_swapped(copy):
    copy.imu = np.roll(copy.imu, 3, 1)


def gravity_removed(copy):
    truth = np.loadtxt(copy.original / "state_groundtruth_estimate0/data.csv", delimiter=",")
    nearest = np.searchsorted(truth[:, 0], copy.t_ns).clip(max=len(truth) - 1)
    copy.imu[:, ACCEL] -= Rotation.from_quat(truth[nearest][:, [5, 6, 7, 4]]).inv().apply([0, 0, 9.81])


def transform_inverted(copy):
    copy.change_transforms(np.linalg.inv)


def turned(degrees):
    """The calibration, about the IMU's axes."""
    T = np.eye(4)
    T[:3, :3] = Rotation.from_rotvec(np.radians(degrees)).as_matrix()
    return lambda copy: copy.change_transforms(lambda T_imu_cam: T @ T_imu_cam)


def not_a_rotation(copy):
    copy.cameras[0]["T_BS"]["data"][1] *= 0.5


def imu_later(seconds):
    def make(copy):
        copy.t_ns = copy.t_ns + round(seconds * 1e9)

    return make


def intrinsics_scaled(factors, resolution=None):
    def make(copy):
        for camera in copy.cameras:
            camera["intrinsics"] = (np.array(camera["intrinsics"]) * factors).tolist()
            camera["resolution"] = resolution or camera["resolution"]

    return make


def distortion_omitted(copy):
    for camera in copy.cameras:
        camera["distortion_coefficients"] = [0.0] * 4


def cameras_swapped(copy):
    copy.frames = [frames[: len(copy.frames[1])] for frames in copy.frames[::-1]]


def duplicate_stamps(copy):
    copy.take_samples(np.sort(np.r_[: len(copy.t_ns), 100 : len(copy.t_ns) : 97]))
    copy.frames[0] = sorted(copy.frames[0] + copy.frames[0][30::41])


def stamps_out_of_order(copy):
    order, frames = np.arange(len(copy.t_ns)), copy.frames[0]
    for k in range(110, len(order) - 1, 89):
        order[[k, k + 1]] = order[[k + 1, k]]
    copy.take_samples(order)
    for k in range(35, len(frames) - 1, 53):
        frames[k : k + 2] = frames[k + 1], frames[k]


def bursts(size, spacing_ns=10_000):
    def make(copy):
        copy.take_samples(slice(len(copy.t_ns) // size * size))
        copy.t_ns = (copy.t_ns[size - 1 :: size, None] + spacing_ns * np.arange(size)).ravel()

    return make


def imu_gap(start_s, duration_s=0.5):
    return lambda copy: copy.take_samples(~copy.during(start_s, duration_s))


def nan_samples(copy):
    copy.imu[300::150, 1] = copy.imu[copy.during(7, 0.02)] = np.nan


def saturated(start_s, duration_s, range_m_s2, axes=(3,)):
    def make(copy):
        copy.imu[np.ix_(copy.during(start_s, duration_s), axes)] = range_m_s2

    return make


def bad_images(copy):
    frames = copy.frames[0]
    frames[80][1] = copy.original / "no such image"
    frames[130][1], frames[131][1] = b"no image", b""
    frames[170][1] = cv2.imencode(".png", cv2.imread(str(frames[170][1])))[1].tobytes()[:9000]


def last_lines_cut(copy):
    copy.cut_short = True


def imu_rate(rate_hz):
    def make(copy):
        t_ns = np.arange(0, copy.t_ns[-1] - copy.t_ns[0], 10**9 // rate_hz)
        copy.imu = np.column_stack([np.interp(t_ns, copy.t_ns - copy.t_ns[0], c) for c in copy.imu.T])
        copy.t_ns = copy.t_ns[0] + t_ns

    return make


def every_second_frame(copy):
    copy.frames = [frames[::2] for frames in copy.frames]
