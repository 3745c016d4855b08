"""One run of the odometry, from its calibration to a reset."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from spvio_ros.config import Config
from spvio_ros.estimate import Estimate
from spvio_ros.odometry import Odometry
from spvio_ros.pipeline.threaded_runner import ThreadedRunner
from spvio_ros.ros.calibrator import Calibrator
from spvio_ros.ros.decoding import Decoder
from spvio_ros.ros.imu_rate import Extrapolator
from spvio_ros.ros.outputs import Outputs
from spvio_ros.ros.parameters import CAMERAS, Parameters
from spvio_ros.ros.paths import LivePath
from spvio_ros.ros.problems import Problems
from spvio_ros.sensors.measurements import ImuSample
from spvio_ros.sensors.rig import Rig

_TIMED_FRAMES = 64


class Session:
    def __init__(
        self,
        rig: Rig,
        config: Config,
        parameters: Parameters,
        calibrator: Calibrator,
        outputs: Outputs,
        problems: Problems,
    ) -> None:
        self.odometry = Odometry(rig, config)
        self.live_path = LivePath(parameters.path_max_size)
        self.latest: Estimate | None = None
        self.latencies_s: deque[float] = deque(maxlen=_TIMED_FRAMES)  # from an image's arrival to its pose
        self.frames_since_pose = 0
        self._calibrator, self._outputs = calibrator, outputs
        self._decoders = [Decoder(n, c.lens, problems) for n, c in zip(CAMERAS, rig.cameras, strict=False)]
        self._extrapolator = Extrapolator(rig, config)
        self._arrivals_s: dict[int, float] = {}
        self._camera_frame = ""
        self.runner = ThreadedRunner(
            self.odometry.pipeline, self._on_estimate, drop_frames=parameters.drop_frames
        )

    def add_imu(self, sample: ImuSample) -> None:
        self.runner.add_imu(*sample)
        carried = self._extrapolator.add(sample, self.latest if self._outputs.imu_rate_wanted else None)
        if carried and (mounting := self._calibrator.mounting):
            self._outputs.publish_imu_rate(carried, mounting)

    def add_frame(self, t_ns: int, images: Sequence[Any]) -> None:
        """One message or None for each camera. They are decoded only if the frame is not dropped."""
        self._arrivals_s[t_ns] = time.monotonic()
        if len(self._arrivals_s) > _TIMED_FRAMES:
            del self._arrivals_s[next(iter(self._arrivals_s))]
        if images[0] is not None:
            self._camera_frame = images[0].header.frame_id
        self.frames_since_pose += 1
        self.runner.add_frame(t_ns, lambda: tuple(map(Decoder.view, self._decoders, images)))

    def _on_estimate(self, estimate: Estimate) -> None:
        self._calibrator.note_publishing()
        self.latest, self.frames_since_pose = estimate, 0
        if mounting := self._calibrator.mounting:
            self._outputs.publish_pose(estimate, mounting)
        if arrival_s := self._arrivals_s.get(estimate.t_ns):
            self.latencies_s.append(time.monotonic() - arrival_s)
        self.live_path.add(estimate)
        self._outputs.publish_views(estimate, self.odometry, self._camera_frame)
