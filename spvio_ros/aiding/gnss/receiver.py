"""The aid. The east-north-up frame's place in `odom` is part of the state, so `odom` need not jump.

Until the motion has shown the heading, only the height is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spvio_ros.aiding.gnss.agreement import Agreement
from spvio_ros.aiding.gnss.clock import MAX_SOUND_DELAY_S, ReceiverClock
from spvio_ros.aiding.gnss.fixes import (
    ENU,
    LEAST_NOISE_M,
    SIGMA_LIMITS_M,
    UNKNOWN_SIGMAS_M,
    WANDER,
    WHITE_SHARE,
    Fix,
    antenna_at,
    delay_of,
    fit_heading,
    fix_measurement,
    is_fix,
    sigmas_of,
    update_place_alone,
)
from spvio_ros.arrays import Array
from spvio_ros.config import Config
from spvio_ros.estimate import Geodetic
from spvio_ros.filter.aids import Aid, Instant, measurement
from spvio_ros.filter.state.blocks import Pose
from spvio_ros.filter.state.kalman import Measurement
from spvio_ros.filter.state.navigation import PHI, VEL
from spvio_ros.filter.state.state import FilterState
from spvio_ros.geometry.earth import Origin
from spvio_ros.geometry.rotations import I3, exp, inverse, norm, transform
from spvio_ros.sensors.measurements import GnssSample
from spvio_ros.sensors.rig import Rig
from spvio_ros.sync.aiding_stream import UntimelyFix

_DRIFT_M2_PER_M = 1e-3  # of the odometry against the Earth, beyond what its covariance has
_HEADING_WINDOW_NS = 20e9
_PROBATION_S = 10.0  # of agreement, before the fixes may correct the odometry
_LOST_M_S, _LOST_SHARE = 0.1, 0.1  # a velocity that is less sure has more to gain than to lose
_DELAY_PROBATION_S = 5.0  # before it is named, since a jump in a bend or a backlog can pass for a delay
_SEEKING_PERIOD_NS, _PERIOD_NS = 180_000_000, 480_000_000  # the error wanders, so more fixes add little
_FRESH_NS = 2_500_000_000
_DISAGREES = (
    "The GNSS receiver contradicts the odometry for long, so its fixes count for less, and the place on the "
    "Earth is unsure. Check that it is stamped by the IMU's clock, and that its antenna sees the sky."
)
_LATE = (
    "The GNSS receiver's stamps are off by about {:+.1f} s, which is allowed for. Stamp its fixes by the "
    "IMU's clock."
)
_UNTIMELY = (
    "The GNSS fixes arrive at least {:.1f} s {} their stamps, so the place on the Earth is unsure until the "
    "motion has shown when they were taken. Check that they are stamped by the IMU's clock."
)
_MISTIMED = (
    "The GNSS fixes lead or trail the motion, from a wrong clock or a drift, so the places on the Earth up "
    "to here may be wrong."
)
_UNCONFIRMED = "The places on the Earth up to here rest on GNSS fixes that the odometry has not borne out."


class Gnss(Aid):
    sample_type = GnssSample
    moves_odom = False

    def __init__(self, rig: Rig, config: Config) -> None:
        super().__init__(rig, config)
        self.antenna_imu_m = np.array(rig.antenna_imu_m)
        self._origin: Origin | None = None
        self._recent: list[Fix] = []
        self._used_ns = 0  # the stamp of the latest fix that was measured
        self._timely_ns = 0  # when the fixes last arrived near their stamps
        self._agreed_s = 0.0  # since the heading was found
        self._delayed_s = 0.0  # for so long the fixes have fitted a large delay
        self._reported_m = UNKNOWN_SIGMAS_M
        self._doubt_m = np.zeros(3)  # what contradictions add to the reported σ; it fades
        self._unit_m = UNKNOWN_SIGMAS_M  # of `WANDER`
        self._anchor_enu_m = np.zeros(3)  # the origin of the frame `ENU`
        self._has_height = self._has_heading = self._named_delay = self._named_lead = False
        self._confirmed = False  # the fixes have once passed their probation
        self._clock = ReceiverClock()
        self._fixes: list[Fix] = []  # while the heading is sought, with the antenna's place in odom at each
        self._positions_m: list[Array] = []
        self._level, self._height = Agreement(), Agreement()

    def observe(self, samples: Sequence[GnssSample], t_ns: int) -> None:
        now_ns = t_ns + round(
            min(self._clock.lead_s, self._clock.delay_s, 0) * 1e9
        )  # on a clock that is behind
        self._recent = [fix for fix in self._recent if now_ns - _FRESH_NS < fix.t_ns < t_ns + _FRESH_NS]
        period_ns = _PERIOD_NS if self._has_heading else _SEEKING_PERIOD_NS
        for sample in filter(is_fix, samples):
            self._note_lead(sample, t_ns)
            if not self._recent or sample.t_ns - self._recent[-1].t_ns >= period_ns:
                self._recent.append(self._local(sample))

    def measure(self, now: Instant) -> list[Measurement]:
        state, now = now.state, self._clock.follow(now)
        self._doubt_m *= np.exp(-now.span_s / WANDER.correlation_s)
        if ENU in state.rows:
            moved_m2 = _DRIFT_M2_PER_M * float(norm(state.nav.v)) * now.span_s
            state.add_variances(np.r_[state.rows[ENU]][3:], moved_m2)
        # A fix whose stamp is early waits for its time.
        due_ns = state.t_ns + round((self._clock.delay_s + MAX_SOUND_DELAY_S) * 1e9)
        due = [fix for fix in self._recent if fix.t_ns < due_ns]
        if not due or 0 <= self._used_ns - due[-1].t_ns < _FRESH_NS:
            self.holds_velocity &= bool(self._recent)
            return []
        fix = due[-1]
        since_s, self._used_ns = min(abs(fix.t_ns - self._used_ns) * 1e-9, 1.0), fix.t_ns
        if ENU not in state.rows:
            self._begin(now, fix)
        self._follow_sigmas(state, fix.sigmas_m)
        if not self._has_heading:
            self._seek_heading(now, fix)
        if np.isfinite(fix.enu_m[2]) and not self._has_height:
            self._anchor(now, fix, state.frames[ENU].R)
        parts = self._gated(now, fix)
        if self._level.contradiction_m or self._height.contradiction_m:
            self._give_up(now, fix)
            return []
        self._review_delay(state, since_s)
        self._agreed_s += since_s * self.holds_velocity
        self._confirmed |= self._agreed_s > _PROBATION_S
        lost = state.P[VEL, VEL].trace() > (_LOST_M_S + _LOST_SHARE * norm(state.nav.v)) ** 2
        if self._agreed_s > _PROBATION_S or lost:
            return parts
        if parts:
            update_place_alone(state, parts)
        return []

    def speed_m_s(self) -> tuple[float, float] | None:
        velocity_m_s, sigma_m_s = self._level_velocity()
        return (float(norm(velocity_m_s)), sigma_m_s) if np.isfinite(sigma_m_s) else None

    def outputs(self, state: FilterState) -> dict[str, Any]:
        placed = ENU in state.rows
        if not self._origin or not (self._recent or (placed and self._has_heading)):
            return {}
        T_enu_odom, heading_variance = None, np.pi**2
        if placed:
            enu_m, P = self._place(state)
        if placed and self._has_heading:
            R, p = state.frames[ENU]
            T_enu_odom = inverse(transform(R, state.origin_m + p - R @ self._anchor_enu_m))
            yaws = [PHI.stop - 1, state.rows[ENU].start + 2]
            heading_variance = abs(float(state.P[np.ix_(yaws, yaws)] @ (1, -1) @ (1, -1)))
        else:
            fix_m, variances = self._by_the_fixes_alone(state)
            if placed:
                fix_m[2], variances[2] = enu_m[2], P[2, 2]
            enu_m, P = fix_m, np.diag(variances)
        # While the receiver and the odometry differ, either may be right. A wrong height casts doubt on all.
        level_m = max(self._level.apart_m, self._height.apart_m)
        P += np.diag(np.square([level_m, level_m, self._height.apart_m]) / 4)
        if np.isnan(enu_m[2]):
            P[2, 2] = SIGMA_LIMITS_M[1] ** 2
        latitude, longitude, _ = self._origin.to_geodetic(np.nan_to_num(enu_m)).tolist()
        R_enu_local = exp(self._origin.convergence_rad(latitude, longitude) * I3[2])
        return {
            "geodetic": Geodetic(
                latitude_deg=latitude,
                longitude_deg=longitude,
                height_m=float(self._origin.height_m + enu_m[2]),
                covariance_enu=R_enu_local.T @ P @ R_enu_local,
                origin=self._origin,
                T_enu_odom=T_enu_odom,
                heading_sigma_rad=float(np.sqrt(heading_variance)),
                antenna_imu_m=self.antenna_imu_m.copy(),
            )
        }

    def _place(self, state: FilterState) -> tuple[Array, Array]:
        """The IMU's position in east-north-up, and its covariance."""
        local_m, parts = state.in_frame(ENU, state.nav.p)
        H, _, columns, *_ = measurement(local_m, 1.0, *parts)
        enu_m = self._anchor_enu_m + local_m
        enu_m[2] = enu_m[2] if self._has_height else np.nan
        return enu_m, H @ state.P[columns][:, columns] @ H.T

    def _note_lead(self, sample: GnssSample, t_ns: int) -> None:
        if not self._clock.lead_s:
            self._timely_ns = t_ns
        self._clock.lead_s = lead_s = sample.lead_s if isinstance(sample, UntimelyFix) else 0.0
        if lead_s and t_ns - self._timely_ns > _DELAY_PROBATION_S * 1e9 and not self._named_lead:
            self._named_lead = True
            self.report(
                t_ns, "gnss_delay", _UNTIMELY.format(abs(lead_s), "before" if lead_s > 0 else "after")
            )

    def _review_delay(self, state: FilterState, since_s: float) -> None:
        delay_s, sigma_s = delay_of(state)
        delayed = self.holds_velocity and abs(delay_s) > MAX_SOUND_DELAY_S + 3 * sigma_s
        self._delayed_s = (self._delayed_s + since_s) * delayed
        if self._delayed_s > _DELAY_PROBATION_S and not self._named_delay:
            self._named_delay = True
            self.report(state.t_ns, "gnss_delay", _LATE.format(delay_s))
        if self.holds_velocity:
            velocity_m_s = state.nav.v @ state.frames[ENU].R
            if self._clock.refutes_earlier_places(state, velocity_m_s, self._place(state)[1]):
                self.misled = _MISTIMED

    def _give_up(self, now: Instant, fix: Fix) -> None:
        """After a long contradiction: begins afresh, with less trust in the receiver."""
        self.report(now.state.t_ns, "gnss_disagrees", _DISAGREES)
        if not self._confirmed:
            self.misled = _UNCONFIRMED
        self._clock.suspect = self._agreed_s <= _PROBATION_S
        level_m, height_m = self._level.contradiction_m, self._height.contradiction_m
        self._doubt_m += level_m, level_m, max(level_m, height_m)
        sigmas_m = np.hypot(self._reported_m, self._doubt_m)
        self._recent = [recent._replace(sigmas_m=sigmas_m) for recent in self._recent]
        self._begin(now, fix._replace(sigmas_m=sigmas_m))

    def _level_velocity(self) -> tuple[Array, float]:
        """East and north, by the recent fixes, and its σ."""
        if len(self._recent) < 2:
            return np.zeros(2), np.inf
        t_s = np.array([fix.t_ns - self._recent[0].t_ns for fix in self._recent]) * 1e-9
        path_m = np.array([fix.enu_m for fix in self._recent])[:, :2] - self._recent[0].enu_m[:2]
        off_line_m = norm(path_m - np.outer(t_s / t_s[-1], path_m[-1])).max()  # a jump shows here
        sigma_m = 2 * WHITE_SHARE * float(self._recent[-1].sigmas_m[:2].max()) + LEAST_NOISE_M
        return path_m[-1] / t_s[-1], float(max(sigma_m, off_line_m) / t_s[-1])

    def _by_the_fixes_alone(self, state: FilterState) -> tuple[Array, Array]:
        """The place and its variances. With no heading, the rig may have gone any way since the last fix."""
        fix, (velocity_m_s, _) = self._recent[-1], self._level_velocity()
        speed_m_s, age_s = max(norm(state.nav.v[:2]), norm(velocity_m_s)), (state.t_ns - fix.t_ns) * 1e-9
        gone_m = (abs(age_s) + self._clock.prior_s) * np.array([speed_m_s, speed_m_s, state.nav.v[2]])
        variances = fix.sigmas_m**2 + gone_m**2 + self.antenna_imu_m @ self.antenna_imu_m
        return fix.enu_m + age_s * np.append(velocity_m_s, 0), variances

    def _local(self, sample: GnssSample) -> Fix:
        height_m = sample.height_m if abs(sample.height_m) < 1e5 else np.nan
        place = sample.latitude_deg, sample.longitude_deg, float(np.nan_to_num(height_m))
        self._origin = self._origin or Origin(*place)
        enu_m = self._origin.to_enu(np.array(place))
        enu_m[2] = height_m - self._origin.height_m
        self._reported_m = sigmas_of(sample, self._reported_m)
        return Fix(sample.t_ns, enu_m, np.hypot(self._reported_m, self._doubt_m))

    def _gated(self, now: Instant, fix: Fix) -> list[Measurement]:
        anchored = Fix(fix.t_ns, fix.enu_m - self._anchor_enu_m, self._unit_m)
        antenna = antenna_at(now, fix.t_ns, self.antenna_imu_m)
        H, residual, columns, *_ = fix_measurement(now.state, anchored, antenna)
        level, height = (Measurement(H[rows], residual[rows], columns) for rows in ([0, 1], [2]))
        noise_m = antenna.noise_m(anchored)
        apart_m, wanders = np.abs(residual) * noise_m, bool((self._unit_m > noise_m).all())
        self.holds_velocity = self._has_heading and self._level.passes(
            now, level, float(norm(apart_m[:2])), wanders=wanders
        )
        # A reflection that moves the fix sideways moves it up too.
        usable = not self._level.apart_m and np.isfinite(fix.enu_m[2])
        return [level] * self.holds_velocity + [height] * bool(
            usable and self._height.passes(now, height, apart_m[2], wanders=wanders)
        )

    def _follow_sigmas(self, state: FilterState, sigmas_m: Array) -> None:
        """A clearly different σ means a partly new error. One that only jitters says nothing of it."""
        ratios = sigmas_m / self._unit_m
        if (changed := (ratios > 1.2) | (ratios < 0.5)).any():
            kept, rows = np.where(changed, np.minimum(ratios, 1 / ratios), 1), state.rows[WANDER]
            state.values[WANDER] = kept * state.values[WANDER]
            state.assign(rows, np.diag(kept), rows, np.diag(1 - kept**2))
            self._unit_m = np.where(changed, sigmas_m, self._unit_m)

    def _begin(self, now: Instant, fix: Fix) -> None:
        """Forgets all that is known of the odometry's place on the Earth."""
        self._has_heading = self.holds_velocity = False
        self._fixes, self._positions_m, self._agreed_s = [], [], 0.0
        self._level, self._height = Agreement(), Agreement()
        self._clock.reset(now.state)
        self._anchor(now, fix, I3)

    def _anchor(self, now: Instant, fix: Fix, R_world_enu: Array) -> None:
        state = now.state
        up_m = self._anchor_enu_m[2] + state.frames[ENU].local(state.nav.p)[2] if ENU in state.rows else 0.0
        self._has_height, self._unit_m = bool(np.isfinite(fix.enu_m[2])), fix.sigmas_m
        self._anchor_enu_m = np.where(np.isfinite(fix.enu_m), fix.enu_m, up_m)
        state.add_block(WANDER)
        state.add_block(ENU, Pose(R_world_enu, antenna_at(now, fix.t_ns, self.antenna_imu_m).position_m))
        state.add_variances(np.r_[state.rows[ENU]][3:], float(5 * fix.sigmas_m.max()) ** 2)

    def _seek_heading(self, now: Instant, fix: Fix) -> None:
        old = sum(fix.t_ns - earlier.t_ns > _HEADING_WINDOW_NS for earlier in self._fixes)
        position_m = now.state.origin_m + antenna_at(now, fix.t_ns, self.antenna_imu_m).position_m
        self._fixes, self._positions_m = [*self._fixes[old:], fix], [*self._positions_m[old:], position_m]
        angle_rad, apart_m = fit_heading(self._fixes, np.array(self._positions_m))
        self._level.note_shapes(now, apart_m)
        if angle_rad is not None:
            # The frame moves sideways to the rig, and keeps what is known of the height.
            state, origin_m = now.state, position_m - now.state.origin_m
            step_m = origin_m - state.frames[ENU].p
            state.frames[ENU] = Pose(exp(-angle_rad * I3[2]), origin_m - step_m[2] * I3[2])
            state.add_variances(np.r_[state.rows[ENU]][3:5], float(3 * norm(step_m[:2])) ** 2)
            self._has_heading, self._anchor_enu_m[:2] = True, fix.enu_m[:2]
