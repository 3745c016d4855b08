"""What the order of arrival says of a receiver's clock."""

import pytest

from spvio_ros.sensors.measurements import GnssSample
from spvio_ros.sync.aiding_stream import AidingStream, UntimelyFix
from spvio_ros.sync.faults import FaultCounts

TICK_NS, TICKS = 100_000_000, 100


def leads_s(arrival, imu=lambda tick: tick):
    """Of each fix that is handed out. A fix stamped at a tick arrives at `arrival(tick)`."""
    stream, taken = AidingStream(FaultCounts()), []
    for now in range(TICKS):
        for tick in range(20, TICKS, 2):
            if arrival(tick) == now:
                stream.add(GnssSample(tick * TICK_NS, 47.0, 8.0, 450.0, 1.0, 1.0, 2.0))
        stream.is_late_for(now * TICK_NS, imu(now) * TICK_NS)
        taken += stream.take(now * TICK_NS)
    assert len(taken) > 30
    return [fix.lead_s if isinstance(fix, UntimelyFix) else 0.0 for fix in taken]


@pytest.mark.parametrize("ticks", [-12, 7])
def test_stamps_that_are_always_far_from_the_arrival_are_marked(ticks):
    assert all(lead_s == pytest.approx(0.1 * ticks, abs=0.11) for lead_s in leads_s(lambda t: t - ticks)[1:])


@pytest.mark.parametrize(
    "feeding",
    [
        {"arrival": lambda tick: tick + 3},
        {"arrival": lambda _: 0},
        {"arrival": lambda _: 5},
        {"arrival": lambda tick: tick // 10 * 10},
        {"arrival": lambda tick: tick // 10 * 10 - 5},
        {"arrival": lambda tick: tick - 10, "imu": lambda tick: tick + 10},
        {"arrival": lambda tick: tick, "imu": lambda _: TICKS},
    ],
    ids=[
        "usual latency",
        "all first",
        "all at once",
        "in blocks",
        "in early blocks",
        "slow camera",
        "the IMU first",
    ],
)
def test_other_orders_of_feeding_are_no_sign_of_a_clock(feeding):
    assert not any(leads_s(**feeding))


def test_a_clock_that_is_far_ahead_stays_unused_and_named_once_its_stamps_come_due():
    stream = AidingStream(faults := FaultCounts())
    for now in range(TICKS):
        stream.add(GnssSample((now + 70) * TICK_NS, 47.0, 8.0, 450.0, 1.0, 1.0, 2.0))
        stream.is_late_for(now * TICK_NS, now * TICK_NS)
        assert not stream.take(now * TICK_NS)
    assert faults.other_clocks == pytest.approx({"GNSS": 7.0})


def test_one_timely_fix_ends_the_doubt():
    found = leads_s(lambda tick: tick - 10 * (tick < 50))
    assert found[0] > 0.9 and not any(found[16:])
