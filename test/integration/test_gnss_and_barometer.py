"""GNSS and a barometer through the library, on simulated tracks. Nothing geodetic is aligned."""

from dataclasses import replace
from functools import cache

import numpy as np
import pymap3d
import pytest
from rough_runs import RoughRun, seconds, with_imu

from spvio_ros import Config
from spvio_ros.geometry.earth import Origin
from spvio_ros.geometry.rotations import I3, exp, norm
from spvio_ros.sensors.measurements import GnssSample, ImuSample, PressureSample
from spvio_ros.simulation.gnss import RTK, Receiver
from spvio_ros.simulation.scenarios import SCENARIOS
from spvio_ros.simulation.simulate import simulate

FAST = Config(second_opinion=False, loop_closure=False, max_landmarks=8, max_clones=7)
RECEIVER, NAN = Receiver(), float("nan")


@cache
def outing(name="uav", duration_s=24, receiver=RECEIVER, barometer=False, seed=0):
    """With few frames and features for speed, and a heading that is not east."""
    whole, R = SCENARIOS[name], exp(2.0 * I3[2])

    def poses(t_s):
        positions_m, rotations = whole.poses(t_s)
        return positions_m @ R.T, R @ rotations

    scenario = replace(whole, poses=poses, camera_hz=5, imu_hz=50, points=30, pixel_noise_px=0.2)
    return simulate(scenario, seed=seed, duration_s=duration_s, gnss=receiver, barometer=barometer)


def changed(events, kind, change):
    """`change(t_s, sample)` returns the new sample, or None to drop it."""
    events = (change(seconds(e.t_ns), e) if isinstance(e, kind) else e for e in events)
    return sorted(filter(None, events), key=lambda event: event.t_ns)


def moved(fix, by_enu_m):
    return GnssSample(fix.t_ns, *map(float, pymap3d.enu2geodetic(*by_enu_m, *fix[1:4])), *fix[4:])


class Outdoors(RoughRun):
    def __init__(self, simulation, change=lambda _, fix: fix, events=None, clock_s=0.0):
        """`clock_s` moves the receiver's stamps, and leaves the order of arrival, as in a live run."""
        events = [
            e._replace(t_ns=e.t_ns + round(clock_s * 1e9)) if isinstance(e, GnssSample) else e
            for e in changed(events or simulation.events(), GnssSample, change)
        ]
        super().__init__(simulation, events, config=FAST)
        placed = [e for e in self.estimates if e.geodetic]
        self.placed_s = np.array([seconds(e.t_ns) for e in placed])
        self.kinds = {event.kind for event in self.odometry.pipeline.events()}
        if placed:
            true_m = simulation.truth_at(np.array([e.t_ns for e in placed])).positions_m
            truth = pymap3d.enu2geodetic(*true_m.T, *simulation.receiver.origin)
            places = np.array(
                [(g.latitude_deg, g.longitude_deg, g.height_m) for g in (e.geodetic for e in placed)]
            )
            self.heights_m = places[:, 2].copy()
            places[:, 2] = np.where(np.isnan(self.heights_m), truth[2], self.heights_m)
            self.off_m = np.column_stack(pymap3d.geodetic2enu(*places.T, *truth))
            self.earth_sigmas_m = np.sqrt([e.geodetic.covariance_enu.diagonal() for e in placed])

    def rms_m(self, from_s=0, to_s=np.inf):
        return np.sqrt((self.off_m[(self.placed_s >= from_s) & (self.placed_s < to_s)] ** 2).sum(1).mean())

    def honest_on_earth(self, from_s=0):
        return (np.abs(self.off_m) < 3 * self.earth_sigmas_m)[self.placed_s >= from_s].all(1).mean() > 0.9

    @property
    def coverage(self):
        return len(self.placed_s) / len(self.t_s)


@cache
def sound(**options):
    return Outdoors(outing(**options))


@cache
def without_fixes(**options):
    return Outdoors(outing(**options), lambda *_: None)


def test_the_heading_is_found_and_the_sigma_is_honest():
    runs = [sound(), *(sound(seed=seed, duration_s=9) for seed in (1, 2, 3))]
    for found in runs:
        first, last = (
            next(e.geodetic for e in order if e.geodetic)
            for order in (found.estimates, found.estimates[::-1])
        )
        assert first.T_enu_odom is None and last.heading_sigma_rad < 0.05
        assert found.coverage > 0.95 and not found.kinds
    R_enu_imu = runs[0].estimates[-1].geodetic.T_enu_odom[:3, :3] @ runs[0].estimates[-1].R_odom_imu
    assert R_enu_imu == pytest.approx(outing().state_at(runs[0].estimates[-1].t_ns).R_odom_imu, abs=0.04)
    # Were each run's error one draw, the mean of four would lie in this range 99 times in 100.
    assert 0.77 < np.mean([((r.off_m / r.earth_sigmas_m) ** 2).sum(1).mean() for r in runs]) < 7.1


@pytest.mark.parametrize("place", [(-16.8, -179.9999), (89.9995, 30.0)], ids=["date line", "pole"])
def test_the_place_on_the_earth_does_not_matter(place):
    receiver = replace(RECEIVER, origin=(*place, 450.0))
    there, here = (sound(seed=1, duration_s=9, **options) for options in ({"receiver": receiver}, {}))
    longitudes = [e.geodetic.longitude_deg for e in there.estimates if e.geodetic]
    assert np.ptp(longitudes) > 30
    assert norm(there.off_m) == pytest.approx(norm(here.off_m), abs=0.01)


def test_the_convergence_is_the_angle_between_the_norths():
    origin, place = Origin(89.99, 30, 0), np.array([89.98, 140, 0])
    north = origin.to_enu(place + 1e-6 * I3[0]) - origin.to_enu(place)
    assert exp(origin.convergence_rad(*place[:2]) * I3[2]) @ I3[1] == pytest.approx(
        north / norm(north), abs=1e-4
    )


def test_a_jump_is_left_out_and_an_outage_is_bridged():
    def faulty(t_s, fix):
        return moved(fix, (9, -8, 4)) if 9 < t_s < 14 else None if 17 < t_s < 22 else fix

    found = Outdoors(outing(), faulty)
    assert found.coverage > 0.95 and found.honest_on_earth() and not found.kinds
    assert found.rms_m(9) < sound().rms_m(9) + 0.5
    assert found.earth_sigmas_m[-1].max() < 3


def test_empty_fixes_and_missing_parts_are_survived():
    def spoilt(t_s, fix):
        kinds = [
            GnssSample(fix.t_ns, *[NAN] * 6),
            fix._replace(latitude_deg=0.0, longitude_deg=0.0, height_m=0.0),
            fix._replace(height_m=NAN),
            fix._replace(sigma_east_m=NAN, sigma_north_m=0.0, sigma_up_m=-1.0),
        ]
        return [*kinds, fix, fix, fix][round(5 * t_s - 0.5) % (3 if t_s < 4 else 7)]

    found = Outdoors(outing(), spoilt)
    assert found.coverage > 0.95 and found.honest_on_earth() and not found.kinds
    assert np.isnan(found.heights_m[0]) and np.isfinite(found.heights_m[found.placed_s > 6]).all()
    assert found.rms_m(9) < sound().rms_m(9) + 0.5


def test_a_receiver_that_gives_neither_height_nor_sigma_still_places_the_rig():
    found = Outdoors(outing(seed=1, duration_s=9), lambda _, fix: GnssSample(*fix[:3], *[NAN] * 4))
    assert np.isnan(found.heights_m).all() and found.honest_on_earth() and found.rms_m(7) < 3


def test_a_receiver_without_a_fix_changes_nothing():
    options = {"seed": 1, "duration_s": 4}
    found = Outdoors(outing(**options), lambda _, fix: GnssSample(fix.t_ns, 0.0, 0.0, *fix[3:]))
    assert found.coverage == 0 and np.array_equal(found.positions_m, without_fixes(**options).positions_m)


def test_rtk_is_followed_closely_and_odom_does_not_jump_when_it_comes_back():
    found = Outdoors(
        outing(receiver=RTK, duration_s=30),
        lambda t_s, fix: None if 14 < t_s < 24 else fix,
        outing(receiver=RTK, duration_s=30).events(blackouts=[(14, 30)]),
    )
    assert found.rms_m(10, 14) < 0.25 and found.rms_m(26) < 0.15 and found.honest_on_earth()
    on_earth_m, in_odom_m = (
        norm(np.diff(errors_m[-50:], axis=0)).max() for errors_m in (found.off_m, found.errors_m)
    )
    assert on_earth_m > 0.3 and in_odom_m < 0.2 * on_earth_m


def test_a_fix_that_turns_to_rtk_is_followed_at_once():
    def floating(t_s, fix):
        return GnssSample(*moved(fix, (1.5, -1, 2))[:4], 1.2, 1.2, 2.4) if t_s < 12 else fix

    found = Outdoors(outing(receiver=RTK, duration_s=16), floating)
    assert found.rms_m(8, 12) > 2 and found.rms_m(13) < 0.5 and not found.kinds
    assert found.honest_on_earth()


def test_a_receiver_that_runs_away_is_named_and_does_the_path_no_harm():
    simulation = outing(receiver=replace(RECEIVER, rate_hz=1))
    found = Outdoors(simulation, lambda t_s, fix: moved(fix, max(t_s - 9, 0) * np.array([3, 3, 0])))
    assert found.warns_of("contradicts the odometry") and found.honest_on_earth()
    assert found.worst_m < 1.1 * without_fixes().worst_m


def test_a_receiver_on_gps_time_is_named_and_does_the_path_no_harm():
    events = [e for e in outing(duration_s=44).events() if isinstance(e, GnssSample) or seconds(e.t_ns) < 24]
    found = Outdoors(outing(duration_s=44), lambda _, fix: fix._replace(t_ns=fix.t_ns - 18 * 10**9), events)
    assert found.warns_of("IMU's clock")
    assert found.worst_m < 1.1 * without_fixes().worst_m


def test_a_receiver_on_a_far_clock_is_named_and_not_used():
    options = {"seed": 1, "duration_s": 4}
    found = Outdoors(outing(**options), lambda _, fix: fix._replace(t_ns=fix.t_ns - 3600 * 10**9))
    assert found.coverage == 0 and found.warns_of("GNSS")
    assert np.array_equal(found.positions_m, without_fixes(**options).positions_m)


def test_stamps_that_are_late_are_allowed_for_and_named():
    found = Outdoors(outing(receiver=replace(RECEIVER, delay_s=0.9), duration_s=30))
    assert (
        found.warns_of("stamps are off by about +0.") and found.rms_m(24) < 3.5 and found.honest_on_earth(24)
    )
    assert not found.honest_on_earth() and not found.odometry.reliable
    assert found.warns_of("lead or trail the motion")


@pytest.mark.parametrize(("name", "clock_s"), [("uav", -1.4), ("uav", 2.5), ("pedestrian", 2.5)])
def test_a_live_receiver_on_another_clock_is_honest_from_the_start_and_then_right(name, clock_s):
    found = Outdoors(outing(name=name, receiver=RTK, duration_s=22), clock_s=clock_s)
    assert found.honest_on_earth() and found.rms_m(20) < 0.2 * found.rms_m(0, 6)
    assert found.odometry.reliable and found.warns_of("before their" if clock_s > 0 else "after their")


def test_fixes_that_are_slow_to_arrive_keep_their_stamps():
    simulation = outing(seed=1, duration_s=9)
    found = Outdoors(simulation, lambda _, fix: fix._replace(t_ns=fix.t_ns + 8 * 10**8), clock_s=-0.8)
    assert found.honest_on_earth() and found.odometry.reliable and not found.warns_of("stamps are off")
    assert found.rms_m(5) < sound(seed=1, duration_s=9).rms_m(5) + 1.5


def test_a_recorded_receiver_on_another_clock_makes_the_run_unreliable_and_is_then_followed():
    simulation = outing(receiver=RTK, duration_s=46)
    found = Outdoors(simulation, lambda _, fix: fix._replace(t_ns=fix.t_ns + 16 * 10**8))
    assert not found.odometry.reliable and any(
        "not borne out" in e.text for e in found.odometry.pipeline.events()
    )
    assert found.honest_on_earth(20) and found.rms_m(42) < 0.25 * found.rms_m(0, 6)


def test_the_test_for_a_drift_does_not_hide_an_rtk_receivers_wrong_clock():
    simulation = outing(receiver=RTK, duration_s=22)
    found = Outdoors(simulation, lambda _, fix: fix._replace(t_ns=fix.t_ns - 10**9))
    assert "gnss_disagrees" not in found.kinds and found.rms_m(14, 20) < 0.2 * found.rms_m(0, 6)


def test_a_drift_whose_single_fixes_pass_the_gate_is_not_followed():
    found = Outdoors(outing(), lambda t_s, fix: moved(fix, max(t_s - 12, 0) * I3[0]))
    assert found.honest_on_earth() and norm(found.off_m[-1, :2]) < 5  # the fixes end 12 m off


def test_a_jump_before_the_heading_is_known_shows_in_the_height_and_widens_the_sigma():
    simulation = outing(name="highway", duration_s=8, receiver=replace(RECEIVER, rate_hz=1))
    found = Outdoors(simulation, lambda t_s, fix: moved(fix, (t_s > 3.5) * np.array([-8, -8, 20])))
    assert found.rms_m(6) > 8 and found.honest_on_earth()


def test_the_place_follows_the_receiver_through_a_long_blackout_and_into_the_next_filter():
    simulation = outing(duration_s=44)
    found = Outdoors(simulation, events=simulation.events(blackouts=[(10, 28)]))
    assert found.coverage > 0.95 and found.honest_on_earth() and found.rms_m(10) < 3.5
    assert found.estimates[-1].features and found.estimates[-1].geodetic.heading_sigma_rad < 0.05


def test_the_place_is_found_again_after_a_restart():
    found = Outdoors(
        outing(), events=changed(outing().events(), ImuSample, lambda t_s, s: None if 8 < t_s < 12 else s)
    )
    assert "restart" in found.kinds and found.coverage > 0.95 and found.honest_on_earth()
    assert found.rms_m(20) < 3.5 and found.estimates[-1].geodetic.T_enu_odom is not None


def test_the_receiver_holds_one_cameras_scale_on_a_steady_highway():
    simulation = outing(name="highway", duration_s=14)

    def speed_error(found):
        last = found.estimates[-1]
        return abs(norm(last.velocity_m_s) / norm(simulation.state_at(last.t_ns).velocity_m_s) - 1)

    found, alone = sound(name="highway", duration_s=14), without_fixes(name="highway", duration_s=14)
    assert speed_error(found) < 0.02 < 0.05 < speed_error(alone) and found.honest_on_earth()


def blind_flight(change):
    """The accelerometer's bias shifts in the dark, so that the IMU alone loses the height."""
    simulation = outing(receiver=False, barometer=True, duration_s=34)
    events = with_imu(
        simulation.events(blackouts=[(12, 30)]), lambda t_s, w, a: (w, a + 0.015 * (t_s > 12) * I3[2])
    )
    return RoughRun(simulation, changed(events, PressureSample, change), config=FAST)


@cache
def blind_without_pressure():
    return blind_flight(lambda *_: None)


def test_a_barometer_holds_the_height_in_the_dark():
    found = blind_flight(lambda _, sample: sample)
    assert abs(found.errors_m[-1, 2]) < min(
        3 * found.sigmas_m[-1, 2], 0.3 * abs(blind_without_pressure().errors_m[-1, 2])
    )
    assert found.sigmas_m[-1, 2] < 1 and found.odometry.warnings == blind_without_pressure().odometry.warnings


def test_a_step_in_pressure_is_named_and_does_not_move_the_height():
    found = blind_flight(
        lambda t_s, sample: sample._replace(pressure_pa=sample.pressure_pa + 50 * (t_s > 20))
    )
    assert (
        found.warns_of("barometer disagrees") and np.abs(found.errors_m[:, 2]).max() < 1.2
    )  # the step is 4 m


@pytest.mark.parametrize("factor", [0.01, 100])
def test_pressure_in_other_units_is_named_and_not_used(factor):
    simulation = outing(receiver=False, barometer=True, duration_s=4)
    found, alone = (
        RoughRun(simulation, changed(simulation.events(), PressureSample, change), config=FAST)
        for change in (lambda _, s: s._replace(pressure_pa=factor * s.pressure_pa), lambda *_: None)
    )
    assert found.warns_of("not in hPa") and np.array_equal(found.positions_m, alone.positions_m)
