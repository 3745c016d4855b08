"""How near `spvio calibrate` comes to a known calibration, and whether its σ are honest."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import common
from spvio_ros.arrays import Array
from spvio_ros.calibration.calibrator import calibrate
from spvio_ros.calibration.lenses import centre_focal_lengths
from spvio_ros.calibration.result import CalibrationResult
from spvio_ros.errors import SpvioError
from spvio_ros.geometry.rotations import log, norm, transform, transposed
from spvio_ros.io.opening import open_recording, open_uncalibrated
from spvio_ros.sensors.cameras.lens import Lens
from spvio_ros.sensors.rig import Rig
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import simulate
from spvio_ros.threads import use_one_thread_a_library

_write = click.option("--write", is_flag=True, help="Put the table into docs/calibration.md.")


def _errors(found: CalibrationResult, truth: Rig) -> dict[str, Array]:
    """Of the first camera, under the names and in the units of the calibration's values."""
    ours, true = found.rig.cameras[0], truth.cameras[0]
    readout_ms = found.values["cam0 readout"].numbers
    return {
        "cam0 focal length": centre_focal_lengths(ours.lens)[0] - centre_focal_lengths(true.lens)[0],
        "cam0 principal point": ours.lens.parameters[2:4] - true.lens.parameters[2:4],
        "cam0 rotation": np.degrees(log(ours.T_imu_cam[:3, :3] @ true.T_imu_cam[:3, :3].T)),
        "cam0 position": 1e3 * (ours.T_imu_cam - true.T_imu_cam)[:3, 3],
        "cam0 readout": readout_ms - 1e3 * (true.readout_s or 0.0),
        "time offset": np.array([1e3 * (found.rig.time_offset_s - truth.time_offset_s)]),
    }


def _recording_row(path: Path, stereo: bool) -> list[object]:
    use_one_thread_a_library()
    began_s, name = time.process_time(), f"`{path.name}`"
    recording = open_uncalibrated(path, stereo=stereo)
    try:
        found = calibrate(recording.events(), recording.rig)
    except SpvioError:
        return [name, "refused", *[""] * 6, f"{time.process_time() - began_s:.0f}"]
    truth = open_recording(path).rig
    errors = _errors(found, truth)
    percent = 100 / centre_focal_lengths(truth.cameras[0].lens)[0][0]
    cells = [name, found.rig.cameras[0].lens.model]
    for key, error in errors.items():
        value = found.values[key]
        if key == "cam0 focal length":
            cells.append(f"{error[0] * percent:+.2f} ± {100 * value.sigmas[0] / value.numbers[0]:.2f}")
        elif len(error) == 1:
            cells.append(f"{value.numbers[0]:.1f} ± {value.sigmas[0]:.1f}")
        else:
            cells.append(f"{norm(error):.2f} ({norm(value.sigmas):.2f})")
    return [*cells, f"{time.process_time() - began_s:.0f}"]


def _simulated_run(seed: int) -> dict[str, tuple[Array, Array]] | None:
    """The errors and the σ for a random rig, or None if it was refused."""
    use_one_thread_a_library()
    rng, room = np.random.default_rng(seed), SCENARIOS["room"]
    focal_px, (cx, cy) = rng.uniform(350, 800), rng.normal((376, 240), 10)
    distortion = (rng.uniform(-0.2, 0.1), 0.05, *rng.normal(0, 5e-4, 2))
    lens = Lens(width_px=752, height_px=480, fx=focal_px, fy=focal_px, cx=cx, cy=cy, distortion=distortion)
    R_body_imu = Rotation.from_quat(rng.normal(size=4)).as_matrix()

    def poses(t_s: Array) -> tuple[Array, Array]:
        positions_m, R_world_body = room.poses(t_s)
        return positions_m, R_world_body @ R_body_imu

    T_imu_cam = transform(transposed(R_body_imu) @ room.T_imu_cam[:3, :3], rng.normal(0, 0.05, 3))
    scenario = replace(room, poses=poses, lens=lens, T_imu_cam=T_imu_cam, pixel_noise_px=0.5)
    time_offset_s = rng.uniform(-0.2, 0.2)
    simulation = simulate(scenario, seed=seed, time_offset_s=time_offset_s)
    try:
        found = calibrate(simulation.events(), simulation.rig, lens_model=lens.model)
    except SpvioError:
        return None
    errors = _errors(found, replace(simulation.rig, time_offset_s=time_offset_s))
    return {name: (error, found.values[name].sigmas) for name, error in errors.items()}


@click.group()
def main() -> None:
    """Measure the calibration."""


@main.command()
@click.argument("folders", type=common.FOLDER, nargs=-1, required=True)
@click.option("--stereo", is_flag=True)
@common.processes
@_write
def recordings(folders: tuple[Path, ...], stereo: bool, processes: int, write: bool) -> None:
    """Calibrate each of FOLDERS without reading its calibration, and then compare with that."""
    header = "recording", "model", "focal length, %", "principal point, px", "rotation, °", "position, mm"
    rows = common.in_parallel(_recording_row, [(path, stereo) for path in folders], processes)
    text = common.table((*header, "readout, ms", "time offset, ms", "CPU, s"), rows)
    common.publish(text, "calibration.md", "recordings" if write else None)


@main.command()
@click.option("--runs", type=click.IntRange(min=1), default=20, show_default=True)
@common.processes
@_write
def sigmas(runs: int, processes: int, write: bool) -> None:
    """Compare the σ with the true errors, on simulated tracks of random rigs."""
    results = list(filter(None, common.in_parallel(_simulated_run, [(s,) for s in range(runs)], processes)))
    rows = []
    for name in results[0] if results else ():
        errors, given = np.concatenate([result[name] for result in results], axis=1)
        ratios = errors / given
        rms = (float(np.sqrt(np.mean(x**2))) for x in (errors, ratios))
        rows.append([name.removeprefix("cam0 "), *rms, float(np.abs(ratios).max())])
    text = common.table(("value", "RMS error", "RMS of error / σ", "largest error / σ"), rows)
    text += f"\n\n{runs - len(results)} of {runs} runs were refused."
    common.publish(text, "calibration.md", "sigmas" if write else None)


if __name__ == "__main__":
    main()
