"""Stamps: from their text to exact integer nanoseconds, and the limits on their rates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from itertools import groupby
from statistics import median_low
from typing import TypeVar

from spvio_ros.errors import InputError

_Number = TypeVar("_Number", int, Decimal)
NS_PER_S = 10**9
MAX_STAMP_NS = 2**63 - 1
RATE_LIMITS_HZ = {"IMU": (5, 10_000), "camera": (0.5, 1000)}
_NS_PER_UNIT = {"ns": 1, "s": NS_PER_S, "us": 10**3, "ms": 10**6}
_STEP_LIMITS_NS = (101_000, 1000 * NS_PER_S)


def exact(text: str) -> Decimal:
    """A stamp's number with every digit: a float would lose the last three."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(text) from None
    if not number.is_finite() or not -99 < number.adjusted() < 20:
        raise ValueError(text)
    return number


def to_ns(text: str, ns_per_unit: int) -> int:
    t_ns = int(text) * ns_per_unit if text.isdecimal() else round(exact(text) * ns_per_unit)
    if abs(t_ns) > MAX_STAMP_NS:
        raise ValueError(text)
    return t_ns


def seconds_text(t_ns: int) -> str:
    return f"{Decimal(int(t_ns)).scaleb(-9):.9f}"


def typical_step(stamps: Sequence[_Number]) -> float:
    """Measured over many rows at a time, so that bursts and single wild stamps do not count."""
    span = max(1, len(stamps) // 4)
    return median_low([float(b - a) / span for a, b in zip(stamps, stamps[span:], strict=False)] or [0.0])


def unit_of(stamps: Sequence[Decimal], heading: str) -> int:
    """Nanoseconds per unit of a column's first stamps. A heading counts only if the numbers bear it out."""
    step = abs(typical_step([stamp for stamp, _ in groupby(stamps)]))
    size = abs(median_low(stamps))
    heading = re.sub("sec(ond)?s?", "s", heading.lower())
    heading = re.sub("[µμ]|micro", "u", heading).replace("nano", "n").replace("milli", "m")
    declared = re.findall(r"(?<![a-z])([num]?s)(?![a-z])", heading)
    since_1970 = [unit for unit, ns in _NS_PER_UNIT.items() if 10**18 <= size * ns < 4 * 10**18]
    if not step:
        return _NS_PER_UNIT[[*since_1970, *declared, "ns" if size > 10**10 else "s"][0]]
    for unit in (*declared, "ns", "s", *since_1970):
        ns = _NS_PER_UNIT[unit]
        if _STEP_LIMITS_NS[0] <= step * ns <= _STEP_LIMITS_NS[1] and size * ns < MAX_STAMP_NS:
            return ns
    if since_1970 or declared:
        return _NS_PER_UNIT[[*since_1970, *declared][0]]
    raise InputError(
        f"stamps that step by {step:g} are neither seconds nor nanoseconds. "
        "Name their unit in the header, as in 'timestamp [us]'."
    )


def rounded_away(stamps: Sequence[Decimal], ns_per_unit: int) -> bool:
    """Whether stamps repeat for want of digits. Those of a driver that stamps in bursts keep their digits."""
    if len(set(stamps)) > 0.8 * len(stamps):
        return False
    last_digit_ns = Decimal(ns_per_unit).scaleb(min(int(stamp.as_tuple().exponent) for stamp in stamps))
    return last_digit_ns >= 10**7 or all(round(stamp * ns_per_unit) % NS_PER_S == 0 for stamp in stamps)


def check_rate(sensor: str, stamps_ns: Sequence[int]) -> None:
    """Refuses a stream whose first stamps run backwards, or at a rate that no such sensor has."""
    if len(stamps_ns) < 8:
        return
    step_ns = typical_step(stamps_ns)
    low, high = RATE_LIMITS_HZ[sensor]
    if step_ns <= 0:
        raise InputError(f"the {sensor} stamps do not increase. Give each row its own time, oldest first.")
    if not low <= NS_PER_S / step_ns <= high:
        raise InputError(
            f"the {sensor} stamps give a rate of {NS_PER_S / step_ns:.4g} Hz, outside the limits of {low} to "
            f"{high} Hz. Check that they are seconds or nanoseconds."
        )
