"""A verdict on every check, for a whole recording."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from spvio_ros.checks.survey import Survey, survey
from spvio_ros.checks.verdicts import Check, Verdicts, fault, faults_in, ok, undecided
from spvio_ros.errors import InputError
from spvio_ros.io.recording import Recording
from spvio_ros.sync.faults import different_clocks

_NEEDS = {
    **dict.fromkeys(Check, "needs 5 s of textured images in which the rig turns"),
    **dict.fromkeys((Check.COLUMNS, Check.ACCEL_UNIT, Check.GRAVITY), "needs 3 s of gentle motion or rest"),
    Check.ROTATION: "needs 5 s of textured images in which the rig turns about two axes",
    Check.STEREO: "needs pairs of images with texture a few metres away",
}


def inspect_recording(opened: Callable[..., Recording]) -> Survey:
    """`opened(stereo=...)` opens the recording. Both cameras are examined, if it has two."""
    for stereo in (True, False):
        try:
            recording = opened(stereo=stereo)
            break
        except InputError as error:
            if "is not a rotation" in str(error):
                return Survey(_completed({Check.MATRIX: fault(str(error))}))
            if not stereo:
                raise
    found = _survey_on_either_clock(recording)
    found.verdicts[Check.MATRIX] = ok("orthonormal and right-handed")
    if not stereo:
        found.verdicts[Check.STEREO] = undecided("needs two calibrated cameras, and their images")
    return replace(found, verdicts=_completed(found.verdicts))


def _survey_on_either_clock(recording: Recording) -> Survey:
    """If nothing matches on one clock, the two streams may yet have begun at the same moment."""
    found = survey(recording.rig, recording.events())
    lead_s, clocks = recording.imu_lead_s, found.verdicts.get(Check.CLOCKS)
    refused = found.verdicts and not found.frames
    if (apart := different_clocks(lead_s)) and not refused and not (clocks and clocks.status == "ok"):
        shifted = survey(recording.rig, recording.events(imu_shift_s=lead_s), lead_s)
        if shifted.fitted:
            found = shifted
        elif not found.frames:
            found = replace(shifted, verdicts=shifted.verdicts | {Check.CLOCKS: fault(apart)})
    return replace(found, warnings=[*recording.warnings, *found.warnings])


def _completed(verdicts: Verdicts) -> Verdicts:
    faults = faults_in(verdicts)
    return {
        check: verdicts.get(check)
        or undecided(f"mend the {faults[0].value} first" if faults else _NEEDS[check])
        for check in Check
    }
