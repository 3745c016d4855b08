"""One made-up rig and a second of made-up data, written in each format without the code under test."""

import json
from datetime import datetime, timezone

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.sensors.rig import Camera, ImuNoise, Rig

T0_NS = 1_700_000_000_123_456_789
NOISE = ImuNoise(
    gyro_noise_density=1e-4, gyro_random_walk=3e-5, accel_noise_density=4e-3, accel_random_walk=5e-4
)
KALIBR_NOISE = """gyroscope_noise_density: 1e-4
gyroscope_random_walk: 3.0e-5
accelerometer_noise_density: 0.004
accelerometer_random_walk: 0.0005
"""


def pose(rotation_vector, position):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), position
    return T


# Those of the models that have no 4 coefficients.
DISTORTIONS = {
    "unified": (1.8, -0.2, 0.05, 0.001, -0.002),
    "double-sphere": (-0.2, 0.6),
    "extended-unified": (0.6, 1.1),
    "fov": (0.9,),
}


def make_rig(model="radial-tangential", time_offset_s=0.0, cameras=2):
    size = {"width_px": 64, "height_px": 48, "model": model}
    distortions = [
        DISTORTIONS.get(model, k) for k in ((-0.2, 0.05, 0.001, -0.002), (-0.21, 0.06, 0.003, 0.004))
    ]
    left = Lens(fx=61.5, fy=60.25, cx=31.0, cy=24.5, distortion=distortions[0], **size)
    right = Lens(fx=62.5, fy=61.75, cx=33.0, cy=23.5, distortion=distortions[1], **size)
    T_imu_left = pose([0.3, -1.2, 0.8], [0.05, -0.02, 0.01])
    T_imu_right = T_imu_left @ pose([0.01, 0.02, -0.015], [0.11, 0.002, -0.001])
    pair = Camera(lens=left, T_imu_cam=T_imu_left), Camera(lens=right, T_imu_cam=T_imu_right)
    return Rig(cameras=pair[:cameras], imu_noise=NOISE, time_offset_s=time_offset_s)


def make_events(cameras=2, frames=20):
    """200 Hz and 20 Hz, with stamps whose last digit matters."""
    random, events = np.random.default_rng(0), []
    for step in range(frames * 10):
        t_ns = T0_NS + step * 5_000_001
        events.append(ImuSample(t_ns, *random.normal(size=(2, 3)).round(6)))
        if step % 10 == 0:
            events.append(Frame(t_ns, tuple(random.integers(0, 256, (2, 48, 64), np.uint8)[:cameras])))
    return events


def plain(events):
    """Events as values that == compares, NaN included."""

    def value(part):
        return (
            tuple(map(value, part))
            if isinstance(part, tuple)
            else part is not None and np.asarray(part).tobytes()
        )

    return [(event.t_ns, value(tuple(event[1:]))) for event in events]


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def _flat(matrix):
    return np.ravel(matrix).tolist()


def _indented(text):
    return "".join(f"  {line}\n" for line in text.splitlines())


def _opencv(key, matrix):
    rows, cols = np.atleast_2d(matrix).shape
    return f"{key}: !!opencv-matrix\n   rows: {rows}\n   cols: {cols}\n   dt: d\n   data:{_flat(matrix)}\n"


def _keyed(names, values, prefix=""):
    return "".join(f"{prefix}{name}: {value}\n" for name, value in zip(names.split(), values, strict=False))


def _intrinsics(lens):
    return [lens.fx, lens.fy, lens.cx, lens.cy]


def _keys(lens):
    others = {
        "equidistant": "k1 k2 k3 k4",
        "double-sphere": "xi alpha",
        "extended-unified": "alpha beta",
        "fov": "w",
    }
    return "fx fy cx cy " + others.get(lens.model, "k1 k2 p1 p2")


def _kalibr_lens(lens, key):
    k = list(lens.distortion)
    camera_model, leading, model, coefficients = {
        "radial-tangential": ("pinhole", [], "radtan" if key == "coeffs" else lens.model, k),
        "unified": ("omni", k[:1], "radtan", k[1:]),
        "double-sphere": ("ds", k, "none", []),
        "extended-unified": ("eucm", k, "none", []),
    }.get(lens.model, ("pinhole", [], lens.model, k))
    return (
        f"camera_model: {camera_model}\nintrinsics: {leading + _intrinsics(lens)}\n"
        f"distortion_model: {model}\ndistortion_{key}: {coefficients}\n"
        f"resolution: [{lens.width_px}, {lens.height_px}]\n"
    )


def camera_chain(rig, key="T_cam_imu"):
    text = ""
    for index, camera in enumerate(rig.cameras):
        T = camera.T_imu_cam if key == "T_imu_cam" else np.linalg.inv(camera.T_imu_cam)
        rows = "".join(f"- {row}\n" for row in T.tolist())
        body = f"{key}:\n{rows}{_kalibr_lens(camera.lens, 'coeffs')}timeshift_cam_imu: {rig.time_offset_s}\n"
        text += f"cam{index}:\n{_indented(body)}"
    return text


def kalibr(folder, rig):
    write(folder / "walk-imu.yaml", "imu0:\n" + _indented(KALIBR_NOISE))
    return write(folder / "walk-camchain-imucam.yaml", camera_chain(rig))


def openvins(folder, rig):
    write(folder / "parts/a.yaml", "%YAML:1.0\n\n" + camera_chain(rig, "T_imu_cam"))
    write(folder / "parts/b.yaml", "%YAML:1.0 # remark\n\nimu0:\n" + _indented(KALIBR_NOISE))
    links = 'relative_config_imucam: "parts/a.yaml"\nrelative_config_imu: "parts/b.yaml"\n'
    return write(folder / "estimator_config.yaml", "%YAML:1.0\n" + links)


def tum_vi(folder, rig):
    write(folder / "dso/camchain.yaml", camera_chain(rig))
    write(folder / "dso/imu_config.yaml", KALIBR_NOISE)
    return folder


def euroc(folder, rig):
    T_body_imu = pose([0.5, 0.1, 0.2], [1, 2, 3])
    sensors = {"imu0": (np.eye(4), KALIBR_NOISE)}
    for index, camera in enumerate(rig.cameras):
        text = _kalibr_lens(camera.lens, "coefficients") + f"timeshift_cam_imu: {rig.time_offset_s}\n"
        sensors[f"cam{index}"] = camera.T_imu_cam, text
    for name, (T, text) in sensors.items():
        write(
            folder / "mav0" / name / "sensor.yaml",
            f"T_BS:\n  cols: 4\n  rows: 4\n  data: {_flat(T_body_imu @ T)}\n{text}",
        )
    return folder / "mav0/cam0/sensor.yaml"


def _vins_camera(lens):
    size = f"image_width: {lens.width_px}\nimage_height: {lens.height_px}\nprojection_parameters:\n"
    if lens.model == "equidistant":
        values = _keyed("mu mv u0 v0 k2 k3 k4 k5", [*_intrinsics(lens), *lens.distortion], "   ")
        return f"%YAML:1.0\n---\nmodel_type: KANNALA_BRANDT\n{size}{values}"
    if lens.model == "unified":
        values = _keyed("gamma1 gamma2 u0 v0", _intrinsics(lens), "   ")
        values += "mirror_parameters:\n" + _keyed("xi", lens.distortion, "   ")
        values += "distortion_parameters:\n" + _keyed("k1 k2 p1 p2", lens.distortion[1:], "   ")
        return f"%YAML:1.0\n---\nmodel_type: MEI\n{size}{values}"
    values, distortion = (
        _keyed("fx fy cx cy", _intrinsics(lens), "   "),
        _keyed("k1 k2 p1 p2", lens.distortion, "   "),
    )
    return f"%YAML:1.0\n---\nmodel_type: PINHOLE\n{size}{values}distortion_parameters:\n{distortion}"


def _vins_imu(rig):
    """White noise per sample, at 200 Hz."""
    values = [1e-4 * 200**0.5, 3e-5, 4e-3 * 200**0.5, 5e-4, rig.time_offset_s, 1]
    return _keyed("gyr_n gyr_w acc_n acc_w td estimate_extrinsic", values)


def vins_mono(folder, rig):
    T = rig.cameras[0].T_imu_cam
    mount = _opencv("extrinsicRotation", T[:3, :3]) + _opencv("extrinsicTranslation", T[:3, 3:])
    return write(folder / "config.yaml", _vins_camera(rig.cameras[0].lens) + mount + _vins_imu(rig))


def vins_fusion(folder, rig):
    text = f"%YAML:1.0\nimu: 1\nnum_of_cam: {len(rig.cameras)}\n{_vins_imu(rig)}"
    for index, camera in enumerate(rig.cameras):
        write(folder / f"lens{index}.yaml", _vins_camera(camera.lens))
        text += f'cam{index}_calib: "lens{index}.yaml"\n' + _opencv(f"body_T_cam{index}", camera.T_imu_cam)
    return write(folder / "config.yaml", text)


def orb_slam(folder, rig, names=("Camera1.", "IMU.T_b_c1", "Stereo.T_c1_c2")):
    left = rig.cameras[0]
    kind = "KannalaBrandt8" if left.lens.model == "equidistant" else "PinHole"
    text = f'%YAML:1.0\nCamera.type: "{kind}"\nCamera.width: 64\nCamera.height: 48\nViewer.PointSize:2\n'
    text += _keyed("NoiseGyro GyroWalk NoiseAcc AccWalk", ["1e-4", "3.e-05", 4e-3, 5e-4], "IMU.")
    for prefix, camera in zip((names[0], "Camera2."), rig.cameras, strict=False):
        text += _keyed(_keys(camera.lens), [*_intrinsics(camera.lens), *camera.lens.distortion], prefix)
    for right in rig.cameras[1:]:
        text += _opencv(
            names[2], (np.linalg.inv(left.T_imu_cam) @ right.T_imu_cam)[: 3 if names[2] == "Tlr" else 4]
        )
    return write(folder / "settings.yaml", text + _opencv(names[1], left.T_imu_cam))


def old_orb_slam(folder, rig):
    return orb_slam(folder, rig, ("Camera.", "Tbc", "Tlr"))


def basalt(folder, rig):
    values = {
        "T_imu_cam": [],
        "intrinsics": [],
        "resolution": [],
        "cam_time_offset_ns": round(rig.time_offset_s * 1e9),
    }
    for camera in rig.cameras:
        lens, T = camera.lens, camera.T_imu_cam
        numbers = [*T[:3, 3], *Rotation.from_matrix(T[:3, :3]).as_quat()]
        values["T_imu_cam"].append(
            dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), numbers, strict=True))
        )
        terms = dict(zip(_keys(lens).split(), [*_intrinsics(lens), *lens.distortion], strict=True))
        kind = {"equidistant": "kb4", "double-sphere": "ds", "extended-unified": "eucm", "fov": "fov"}.get(
            lens.model, "pinhole-radtan8"
        )
        values["intrinsics"].append({"camera_type": kind, "intrinsics": terms})
        values["resolution"].append([lens.width_px, lens.height_px])
    for key, value in {
        "gyro_noise": 1e-4,
        "gyro_bias": 3e-5,
        "accel_noise": 4e-3,
        "accel_bias": 5e-4,
    }.items():
        values[f"{key}_std"] = [value] * 3
    return write(folder / "calibration.json", json.dumps({"value0": values}, indent="\t"))


def kimera(folder, rig):
    euroc(folder / "parts", rig)
    names = {"imu0": "Imu", "cam0": "LeftCamera", "cam1": "RightCamera"}
    for path in folder.glob("parts/mav0/*/sensor.yaml"):
        text = path.read_text().split("timeshift_cam_imu")[0]
        text += f"imu_time_shift: {rig.time_offset_s}\n" * (path.parent.name == "imu0")
        write(folder / f"{names[path.parent.name]}Params.yaml", "%YAML:1.0\n" + text)
        path.unlink()
    return write(folder / "ExternalOdometryParams.yaml", f"%YAML:1.0\nT_BS: {_flat(np.eye(4))}\n")


def okvis(folder, rig, keys=("imu_params", "imageDelay"), unused=""):
    text = "%YAML:1.0\ncameras:\n" + unused
    for camera in rig.cameras:
        lens, k = camera.lens, list(camera.lens.distortion)
        distortion = f"distortion_coefficients: {k}, distortion_type: {lens.model.replace('-', '')}"
        if lens.model == "extended-unified":
            distortion = f"cam_model: eucm, eucm_parameters: {k}"
        text += (
            f"     - {{T_SC:\n        {_flat(camera.T_imu_cam)},\n"
            f"        image_dimension: [64, 48], {distortion},\n"
            f"        focal_length: {_intrinsics(lens)[:2]}, principal_point: {_intrinsics(lens)[2:]}}}\n"
        )
    values = [1e-4, 3e-5, 4e-3, 5e-4, _flat(pose([0.5, 0.1, 0.2], [1, 2, 3]))]
    text += f"{keys[0]}:\n" + _keyed("sigma_g_c sigma_gw_c sigma_a_c sigma_aw_c T_BS", values, "    ")
    return write(folder / "config.yaml", f"{text}{keys[1]}: {-rig.time_offset_s}\n")


def okvis2(folder, rig):
    keys = "imu_parameters", "camera_parameters:\n    image_delay"
    return okvis(folder, rig, keys, unused="     - {camera_type: rgb, slam_use: none}\n")


CALIBRATIONS = (
    kalibr,
    openvins,
    tum_vi,
    euroc,
    vins_mono,
    vins_fusion,
    orb_slam,
    old_orb_slam,
    basalt,
    kimera,
    okvis,
    okvis2,
)
R_RECTIFIED_LEFT = pose([0.01, -0.02, 0.005], 0)[:3, :3]


def kitti_calibration(folder, rig):
    """The rig as it is for unrectified images, and a rectified pair 0.5 m wide."""

    def text(**fields):
        return "calib_time: 01-Jan-2020 10:00:00\n" + "".join(
            f"{key}: {' '.join(map(str, _flat(value)))}\n" for key, value in fields.items()
        )

    T_laser_imu, T_imu_left = pose([0.1, 0.2, -0.3], [-0.8, 0.3, -0.7]), rig.cameras[0].T_imu_cam
    for name, T in {
        "imu_to_velo": T_laser_imu,
        "velo_to_cam": np.linalg.inv(T_laser_imu @ T_imu_left),
    }.items():
        write(folder / f"calib_{name}.txt", text(R=T[:3, :3], T=T[:3, 3]))
    fields = {"R_rect_00": R_RECTIFIED_LEFT}
    for index, camera in enumerate(rig.cameras):
        lens, T, n = camera.lens, np.linalg.inv(camera.T_imu_cam) @ T_imu_left, f"0{index}"
        fields |= {f"S_{n}": [64, 48], f"K_{n}": [lens.fx, 0, lens.cx, 0, lens.fy, lens.cy, 0, 0, 1]}
        fields |= {f"D_{n}": [*lens.distortion, 0], f"R_{n}": T[:3, :3], f"T_{n}": T[:3, 3]}
        fields |= {f"S_rect_{n}": [64, 48], f"P_rect_{n}": [70, 0, 32, -35 * index, 0, 70, 24, 0, 0, 0, 1, 0]}
    return write(folder / "calib_cam_to_cam.txt", text(**fields))


def kitti_drive(drive, events):
    """The car heads north-west, and moves a millionth of a degree north and east with each sample."""
    stamps = {}

    def next_file(sensor, t_ns, suffix):
        time = datetime.fromtimestamp(t_ns // 10**9, timezone.utc)
        stamps.setdefault(sensor, []).append(f"{time:%Y-%m-%d %H:%M:%S}.{t_ns % 10**9:09}\n")
        (drive / sensor / "data").mkdir(parents=True, exist_ok=True)
        return drive / sensor / f"data/{len(stamps[sensor]) - 1:010}{suffix}"

    for event in events:
        if isinstance(event, ImuSample):
            moved = 1e-6 * len(stamps.get("oxts", ()))
            values = [60 + moved, 8 + moved, 100, 0.1, 0.2, 2.0, *[7] * 5, *event.accel_m_s2, 7, 7, 7]
            values += [*event.gyro_rad_s, *[7] * 10]
            write(next_file("oxts", event.t_ns, ".txt"), " ".join(map(str, values)) + "\n")
        else:
            for index, view in enumerate(event.views):
                next_file(f"image_0{index}", event.t_ns, ".png").write_bytes(cv2.imencode(".png", view)[1])
    for sensor, lines in stamps.items():
        write(drive / sensor / "timestamps.txt", "".join(lines))
    return drive
