"""Runs the checks on a stream of samples and frames, with the front end but no estimator."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from spvio_ros.checks.monitor import SetupMonitor
from spvio_ros.checks.verdicts import Check, Verdicts, fault
from spvio_ros.config import Config
from spvio_ros.errors import InputError
from spvio_ros.frontend.front_end import FrontEnd
from spvio_ros.frontend.tracked_frame import Feedback
from spvio_ros.frontend.views import checked_views
from spvio_ros.sensors.measurements import Frame, ImuSample
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.sequencer import Sequencer


@dataclass(frozen=True)
class Survey:
    verdicts: Verdicts
    frames: int = 0  # that had IMU samples around them
    fitted: bool = False  # whether the camera's turns were matched with the gyro's
    warnings: list[str] = field(default_factory=list)  # faults of the streams that the odometry survives


def survey(rig: Rig, events: Iterable[ImuSample | Frame], shift_s: float = 0.0) -> Survey:
    """Reads no further than the verdicts need. `shift_s` is as for `SetupMonitor`."""
    config, sequencer, frames = Config(), Sequencer(), 0
    front_end, monitor = FrontEnd(rig, config), SetupMonitor(rig, config, shift_s=shift_s)
    offset_ns = round((rig.time_offset_s + shift_s) * 1e9)
    feedback = Feedback(offset_ns, np.zeros(3), rig.cameras[0].T_imu_cam[:3, :3])
    for event in events:
        if isinstance(event, Frame):
            try:
                checked_views(event.views, rig)
            except InputError as error:  # of a recording's views, only the size can be wrong
                return Survey({Check.INTRINSICS: fault(str(error))}, frames)
            if event.views[0] is not None:  # an unpaired second view would break the first one's tracks
                sequencer.add_frame(*event)
        else:
            sequencer.add_imu(*event)
        while step := sequencer.next_step(offset_ns):
            monitor.observe(front_end.process(step, feedback))
            frames += 1
        if monitor.done:
            break
    return Survey(monitor.verdicts(), frames, monitor.fitted, sequencer.faults.lines())
