"""A recording of any format, as one stream of samples and frames."""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import dropwhile, islice, takewhile
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spvio_ros.arrays import Array
from spvio_ros.errors import InputError
from spvio_ros.geometry.trajectory import Trajectory
from spvio_ros.io.aiding import READERS
from spvio_ros.io.contrast import ContrastWindow
from spvio_ros.io.images import CorruptImage, read_image
from spvio_ros.io.parsing.stamps import NS_PER_S, check_rate
from spvio_ros.io.parsing.text import naming
from spvio_ros.sensors.measurements import SAMPLE_KINDS, AidingSample, Event, Frame, ImuSample, Tracks
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.faults import different_clocks
from spvio_ros.sync.stereo_stamps import StereoStamps

_IMU_MARGIN_NS = NS_PER_S // 2
_OTHER_CLOCK_NS = 10 * NS_PER_S
_LOOKAHEAD = 4
_MAX_ACCEL_GAP = 5  # in its usual steps


class Shot(NamedTuple):
    """One camera's view before it is decoded, so that skipping it costs little."""

    t_ns: int
    name: str
    load: Callable[[ContrastWindow], Array | Tracks]


def image_shot(t_ns: int, path: Path) -> Shot:
    return Shot(t_ns, str(path), partial(read_image, path))


Stamped = TypeVar("Stamped", bound=ImuSample | AidingSample | Shot)
Shots = tuple[Shot | None, ...]


@dataclass(frozen=True)
class Source:
    """What a format's reader provides. Each call of a stream starts it again."""

    imu_name: str
    imu: Callable[[], Iterator[ImuSample]]
    camera_name: str
    cameras: Sequence[Callable[[], Iterator[Shot]]]
    frame_count: int | None
    truth: Callable[[Rig], Trajectory | None] = lambda _: None
    aiding: Mapping[type[AidingSample], Callable[[], Iterator[AidingSample]]] = field(default_factory=dict)
    readout_s: float | None = None  # as the camera states it
    has_images: bool = True
    image_topics: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)


def joined_imu(
    gyro_ns: Array, gyro: Array, accel_ns: Array, accel: Array
) -> Callable[[], Iterator[ImuSample]]:
    """A stream at the gyro's stamps, from sensors that are stamped apart. A gap in either stays a gap."""
    accel_ns, first = np.unique(accel_ns, return_index=True)
    gaps_ns = np.diff(accel_ns, prepend=accel_ns[0], append=accel_ns[-1])
    covered = (gyro_ns >= accel_ns[0]) & (gyro_ns <= accel_ns[-1])
    covered &= gaps_ns[np.searchsorted(accel_ns, gyro_ns)] <= _MAX_ACCEL_GAP * np.median(gaps_ns)
    gyro_ns, gyro = gyro_ns[covered], gyro[covered]
    since = gyro_ns - accel_ns[0], accel_ns - accel_ns[0]  # a float cannot hold a whole stamp
    accel = np.column_stack([np.interp(*since, axis) for axis in accel[first].T])
    return lambda: map(ImuSample, gyro_ns.tolist(), gyro, accel)


def image_sizes_px(source: Source) -> list[tuple[int, int]]:
    """Each camera's width and height: those of its first sound image, or the extent of its tracks."""
    sizes = []
    for camera in source.cameras:
        corner_px = np.zeros(2)
        for shot in camera():
            try:
                view = shot.load(ContrastWindow())
            except (CorruptImage, OSError):
                continue
            if not isinstance(view, Tracks):
                corner_px = np.array(view.shape[::-1])
                break
            corner_px = np.maximum(corner_px, np.ceil(view.pixels.max(0, initial=0)) + 1)
        if not corner_px.any():
            raise InputError("none of the images can be read. Copy or record them again.")
        sizes.append((int(corner_px[0]), int(corner_px[1])))
    return sizes


def _due(stream: Iterable[Stamped]) -> Iterator[tuple[int, Stamped]]:
    """Each item with the earliest of the next few stamps: one from the future then holds nothing up."""
    items = iter(stream)
    ahead = deque(islice(items, _LOOKAHEAD))
    while ahead:
        yield min(item.t_ns for item in ahead), ahead.popleft()
        ahead.extend(islice(items, 1))


def _paired(left: Iterable[Shot], right: Iterable[Shot], stamps: StereoStamps) -> Iterator[tuple[int, Shots]]:
    lefts, rights = _due(left), _due(right)
    a, b = next(lefts, None), next(rights, None)
    while a and b:
        if stamps.pair(a[1].t_ns, b[1].t_ns):
            stamps.add_left(a[1].t_ns)
            yield a[0], (a[1], b[1])
            a, b = next(lefts, None), next(rights, None)
        elif (a[0], a[1].t_ns) < (b[0], b[1].t_ns):
            stamps.add_left(a[1].t_ns)
            yield a[0], (a[1], None)
            a = next(lefts, None)
        else:
            yield b[0], (None, b[1])
            b = next(rights, None)
    while a:
        yield a[0], (a[1], None)
        a = next(lefts, None)
    while b:
        yield b[0], (None, b[1])
        b = next(rights, None)


def _first_stamp(sensor: str, name: str, stream: Iterator[Stamped]) -> int:
    """The stream's first stamp that is not wild, once its rate has been checked."""
    head = [item.t_ns for item in islice(stream, 200 if sensor == "IMU" else 24)]
    with naming(name):
        if not head:
            raise InputError(f"there are no {sensor} data. Record them, or choose another recording.")
        check_rate(sensor, head)
    middle = median_low(head[:5])
    return next(t_ns for t_ns in head if abs(t_ns - middle) < 60 * NS_PER_S)


def on_camera_clock(truth: Trajectory, time_offset_s: float, frame_ns: int) -> Trajectory:
    """Truth is taken to be on the IMU's clock, unless the clocks are far apart and it is on the frames'."""
    offset_ns = round(time_offset_s * NS_PER_S)
    shifted, as_given = (np.abs(truth.t_ns - frame_ns - shift).min() for shift in (offset_ns, 0))
    if shifted > as_given + _OTHER_CLOCK_NS:
        return truth
    return Trajectory(truth.t_ns - offset_ns, truth.positions_m, truth.orientations_xyzw)


def _to_ns(what: str, seconds: float) -> int:
    if not 0 <= seconds < 1e9:
        raise InputError(f"The {what} is {seconds}. Give a number of seconds, from 0 up.")
    return round(seconds * NS_PER_S)


class Recording:
    """What `open_recording` returns.

    Attributes:
        rig: The calibration.
        frame_count: The number of frames, or None if that is unknown.
        first_frame_ns: The first frame's stamp, from which `events` counts its times.
    """

    def __init__(self, rig: Rig, source: Source) -> None:
        self.rig = rig
        self.frame_count = source.frame_count
        self.has_images = source.has_images  # otherwise its views are Tracks
        self.image_topics = source.image_topics  # of a bag
        self.first_imu_ns = _first_stamp("IMU", source.imu_name, source.imu())
        self.first_frame_ns = _first_stamp("camera", source.camera_name, source.cameras[0]())
        self._source = source
        self._faults: dict[str, tuple[int, str]] = {}
        self._unused_streams: list[str] = []
        self._stereo = StereoStamps()

    @property
    def imu_lead_s(self) -> float:
        """How much later the IMU's stamps begin than the frames', beyond the calibration's time offset."""
        return (self.first_imu_ns - self.first_frame_ns) / NS_PER_S - self.rig.time_offset_s

    @property
    def warnings(self) -> list[str]:
        """One line for each kind of fault that reading has survived so far."""
        faults = list(self._faults.items())
        return [
            *self._unused_streams,
            *filter(None, [self._stereo.warning()]),
            *self._source.warnings,
            *(f"{kind}: {n}, the first being {first}." for kind, (n, first) in faults),
        ]

    def truth(self) -> Trajectory | None:
        """The IMU's true poses, if there are any. Like the estimates, they are on the camera's clock."""
        truth = self._source.truth(self.rig)
        return truth and on_camera_clock(truth, self.rig.time_offset_s, self.first_frame_ns)

    def events(
        self,
        *,
        start_s: float = 0.0,
        duration_s: float | None = None,
        blackouts: Iterable[tuple[float, float]] = (),
        imu_shift_s: float = 0.0,
    ) -> Iterator[Event]:
        """Samples and frames in order of time. Times are seconds after the first frame.

        Faulty samples and stamps pass through in the file's order: the odometry deals with them.
        `blackouts` are (start_s, duration_s) in which the frames are black, or have no tracks.
        `imu_shift_s` adds to the time offset by which the two streams are merged; no stamp is changed.
        """
        start_ns = self.first_frame_ns + _to_ns("start", start_s)
        end_ns = math.inf if duration_s is None else start_ns + _to_ns("duration", duration_s)
        dark = [
            (self.first_frame_ns + _to_ns("blackout's start", start), _to_ns("blackout's duration", duration))
            for start, duration in blackouts
        ]
        streams = [camera() for camera in self._source.cameras]
        self._stereo = StereoStamps(
            shot.t_ns for shot in islice(self._source.cameras[0](), 8 * (len(streams) - 1))
        )
        frames = (
            _paired(streams[0], streams[1], self._stereo)
            if len(streams) == 2
            else ((t, (shot,)) for t, shot in _due(streams[0]))
        )
        if start_s:
            frames = dropwhile(lambda frame: frame[0] < start_ns, frames)
        self._faults = {}
        self._unused_streams = []
        offset_ns = round((self.rig.time_offset_s + imu_shift_s) * NS_PER_S)
        return self._merged(takewhile(lambda frame: frame[0] < end_ns, frames), start_ns, offset_ns, dark)

    def pictures(self, stamps_ns: Iterable[int]) -> Iterator[tuple[int, Array]]:
        """The first camera's images at these stamps: BGR if they have colour, and otherwise grey."""
        wanted, window = set(stamps_ns), ContrastWindow(keeps_colour=True)
        for shot in takewhile(lambda _: wanted, self._source.cameras[0]()):
            if shot.t_ns in wanted:
                with naming(shot.name), suppress(CorruptImage, OSError):
                    if not isinstance(image := shot.load(window), Tracks):
                        wanted.remove(shot.t_ns)
                        yield shot.t_ns, image

    def _merged(
        self, frames: Iterator[tuple[int, Shots]], start_ns: int, offset_ns: int, dark: list[tuple[int, int]]
    ) -> Iterator[Event]:
        streams = [self._source.imu(), *(stream() for stream in self._source.aiding.values())]
        first_ns = start_ns + offset_ns - _IMU_MARGIN_NS
        queues: list[Iterator[tuple[int, Any]]] = [
            dropwhile(lambda s: s[0] < first_ns, _due(stream)) for stream in streams
        ]
        heads = [next(queue, None) for queue in queues]
        readers = {reader.sample: reader for reader in READERS}
        shown: dict[type, Any] = {}  # of each kind, the first usable sample, or else the last one

        def is_usable(sample: Any) -> bool:
            return type(sample) not in readers or readers[type(sample)].is_usable(sample)

        def samples_until(t_ns: int, after_ns: float = -math.inf) -> Iterator[ImuSample | AidingSample]:
            def of_one(k: int) -> Iterator[tuple[int, Any]]:
                while (head := heads[k]) and after_ns < head[0] - offset_ns <= t_ns:
                    if not is_usable(shown.setdefault(type(head[1]), head[1])):
                        shown[type(head[1])] = head[1]
                    yield head
                    heads[k] = next(queues[k], None)

            return (sample for _, sample in heapq.merge(*map(of_one, range(len(heads))), key=lambda s: s[0]))

        windows = [ContrastWindow() for _ in self.rig.cameras]
        due_ns = before_ns = None
        for due_ns, shots in frames:
            if before_ns is not None and due_ns < before_ns - _IMU_MARGIN_NS:
                # If the clock has stepped back, the samples from before that would hold up the others.
                yield from samples_until(before_ns + 2 * _IMU_MARGIN_NS, after_ns=due_ns)
            before_ns = due_ns
            yield from samples_until(due_ns)
            t_ns = next(shot.t_ns for shot in shots if shot)
            if any(0 <= t_ns - start < duration for start, duration in dark):
                yield Frame(t_ns, tuple(map(self._black, range(len(shots)))))
            else:
                yield Frame(t_ns, tuple(self._view(t_ns, *pair) for pair in zip(shots, windows, strict=True)))
        if due_ns is None:
            raise InputError(
                f"No frame lies in the chosen time, from {(start_ns - self.first_frame_ns) / NS_PER_S:g} s "
                "after the first frame. Choose an earlier start or a longer duration."
            )
        yield from samples_until(due_ns + _IMU_MARGIN_NS)
        # The odometry has seen no such sample, and cannot tell why.
        if ImuSample not in shown:
            self._unused_streams = list(filter(None, [different_clocks(self.imu_lead_s)]))
            return
        for kind, stream in self._source.aiding.items():
            if kind not in shown:
                lead_s = next(((sample.t_ns - self.first_imu_ns) / NS_PER_S for sample in stream()), None)
                self._unused_streams.append(
                    f"No {SAMPLE_KINDS[kind].sensor} sample lies in the time of the frames: none was used. "
                    + (
                        "The recording has none."
                        if lead_s is None
                        else f"They begin {lead_s:+.1f} s from the IMU's. Stamp them by the IMU's clock."
                    )
                )
            elif not is_usable(shown[kind]):
                columns = list(readers[kind].columns)[:3]
                self._unused_streams.append(
                    f"No {SAMPLE_KINDS[kind].sensor} sample has usable values: none was used. The last reads "
                    f"{', '.join(f'{value:g}' for value in shown[kind][1:4])}. Give {', '.join(columns)}."
                )

    def _black(self, camera: int) -> Array | Tracks:
        lens = self.rig.cameras[camera].lens
        if self.has_images:
            return np.zeros((lens.height_px, lens.width_px), np.uint8)
        return Tracks(np.empty(0, np.int64), np.empty((0, 2)))

    def _view(self, t_ns: int, shot: Shot | None, window: ContrastWindow) -> Array | Tracks | None:
        if shot is None:
            kind = "Stereo frames with one view only"
            name = f"at {(t_ns - self.first_frame_ns) / NS_PER_S:.2f} s"
        else:
            with naming(shot.name):
                try:
                    return shot.load(window)
                except (CorruptImage, OSError):
                    kind, name = "Missing or corrupt images", shot.name
        count, first = self._faults.get(kind, (0, name))
        self._faults[kind] = count + 1, first
        return None
