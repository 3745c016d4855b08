#include "lens.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <stdexcept>

#include "algebra.hpp"

namespace spvio {
namespace {

constexpr double kTiny = 1e-30;
constexpr double kMinDepth = 1e-6;
constexpr double kMinFov = 1e-4;
constexpr int kMaxIterations = 10;
constexpr double kMaxStepRad = 0.05;
constexpr double kLastStepRad = 1e-5;

// The bearing at each of the table's angles, in the plane y = 0.
std::array<Vec3, kFieldSteps> meridian() noexcept {
  std::array<Vec3, kFieldSteps> bearings{};
  for (int i = 0; i < kFieldSteps; ++i) {
    const double angle = i * std::acos(-1.0) / kFieldSteps;
    bearings[i] = {std::sin(angle), 0, std::cos(angle)};
  }
  return bearings;
}

const std::array<Vec3, kFieldSteps> kMeridian = meridian();

}  // namespace

Lens::Lens(const std::string& model, const double* parameters, std::int64_t count) {
  const std::int64_t own = count - 4;
  if (model == "radial-tangential" && (own == 4 || own == 5 || own == 8)) {
    model_ = Model::kRadialTangential;
  } else if (model == "equidistant" && own == 4) {
    model_ = Model::kEquidistant;
  } else if (model == "unified" && own == 5) {
    model_ = Model::kUnified;
  } else if (model == "double-sphere" && own == 2) {
    model_ = Model::kDoubleSphere;
  } else if (model == "extended-unified" && own == 2) {
    model_ = Model::kExtendedUnified;
  } else if (model == "fov" && own == 1) {
    model_ = Model::kFov;
  } else {
    throw std::invalid_argument("no lens model " + model + " has " + std::to_string(count) + " parameters");
  }
  coefficient_count_ = static_cast<int>(own);
  std::copy_n(parameters, 2, focal_);
  std::copy_n(parameters + 2, 2, centre_);
  std::copy_n(parameters + 4, own, k_);
}

// The first form of a projection: x and y over a generalised depth, which has up to two coefficients.
SPVIO_INLINE void Lens::divide(const Vec3& point, double depth, const Vec3& depth_by_point,
                               double depth_by_first, double depth_by_second, Linearised& out) {
  const double inverse_depth = 1 / std::max(depth, kMinDepth);
  out.plane[0] = point.x * inverse_depth;
  out.plane[1] = point.y * inverse_depth;
  for (int axis = 0; axis < 2; ++axis) {
    const double by_depth = -out.plane[axis] * inverse_depth;
    out.by_point[axis] = by_depth * depth_by_point;
    out.by_coefficients[0][axis] = by_depth * depth_by_first;
    out.by_coefficients[1][axis] = by_depth * depth_by_second;
  }
  out.by_point[0].x += inverse_depth;
  out.by_point[1].y += inverse_depth;
}

// The second form: a radius that depends on the angle from the axis.
SPVIO_INLINE void Lens::spread(const Vec3& point, double off_axis, double radius, double by_angle,
                               const double (&by_coefficients)[4], Linearised& out) {
  const double direction[2] = {point.x / off_axis, point.y / off_axis};
  const double gain = radius / off_axis;
  const double slope = by_angle / (off_axis * off_axis + point.z * point.z);
  const double outward = slope * point.z - gain;
  for (int axis = 0; axis < 2; ++axis) {
    out.plane[axis] = direction[axis] * radius;
    out.by_point[axis] =
        direction[axis] * Vec3{direction[0] * outward, direction[1] * outward, -slope * off_axis};
    for (int i = 0; i < 4; ++i) out.by_coefficients[i][axis] = direction[axis] * by_coefficients[i];
  }
  out.by_point[0].x += gain;
  out.by_point[1].y += gain;
}

// Carries a projection through the radial-tangential distortion, whose coefficients begin at `first`, 0 or 1.
SPVIO_INLINE void Lens::distort(int first, Linearised& out) const {
  const double* k = k_ + first;
  const double p1 = k[2];
  const double p2 = k[3];
  const double x = out.plane[0];
  const double y = out.plane[1];
  const double s = x * x + y * y;
  const double xy = 2 * x * y;
  const bool rational = coefficient_count_ == kMaxCoefficients;
  const double shrink = rational ? 1 / (1 + s * (k[5] + s * (k[6] + s * k[7])) + kTiny) : 1;
  const double radial = (1 + s * (k[0] + s * (k[1] + s * k[4]))) * shrink;
  const double by_s =
      (k[0] + s * (2 * k[1] + s * 3 * k[4]) - radial * (k[5] + s * (2 * k[6] + s * 3 * k[7]))) * shrink;
  const double gain = radial + 2 * (p1 * y + p2 * x);
  const double across = by_s * xy + 2 * (p1 * x + p2 * y);
  const double by_x[2] = {gain + 2 * x * (by_s * x + 2 * p2), across};
  const double by_y[2] = {across, gain + 2 * y * (by_s * y + 2 * p1)};
  const Vec3 by_point[2] = {out.by_point[0], out.by_point[1]};
  const double by_leading[2] = {out.by_coefficients[0][0], out.by_coefficients[0][1]};
  for (int axis = 0; axis < 2; ++axis) {
    const double by_k1 = out.plane[axis] * s * shrink;
    out.by_point[axis] = by_x[axis] * by_point[0] + by_y[axis] * by_point[1];
    out.by_coefficients[0][axis] = by_x[axis] * by_leading[0] + by_y[axis] * by_leading[1];
    out.by_coefficients[first][axis] = by_k1;
    out.by_coefficients[first + 1][axis] = by_k1 * s;
    out.by_coefficients[first + 2][axis] = axis == 0 ? xy : s + 2 * y * y;
    out.by_coefficients[first + 3][axis] = axis == 0 ? s + 2 * x * x : xy;
    out.by_coefficients[first + 4][axis] = by_k1 * s * s;
    if (rational) {
      out.by_coefficients[5][axis] = -radial * by_k1;
      out.by_coefficients[6][axis] = -radial * by_k1 * s;
      out.by_coefficients[7][axis] = -radial * by_k1 * s * s;
    }
  }
  out.plane[0] = x * gain + p2 * s;
  out.plane[1] = y * gain + p1 * s;
}

// Inlined, so that each caller pays only for the derivatives that it reads.
SPVIO_INLINE void Lens::linearise(const Vec3& point, Linearised& out) const {
  const double off_axis_squared = point.x * point.x + point.y * point.y;
  switch (model_) {
    case Model::kRadialTangential:
      divide(point, point.z, {0, 0, 1}, 0, 0, out);
      distort(0, out);
      break;
    case Model::kUnified: {
      const double distance = norm(point) + kTiny;
      divide(point, point.z + k_[0] * distance, k_[0] / distance * point + Vec3{0, 0, 1}, distance, 0, out);
      distort(1, out);
      break;
    }
    case Model::kDoubleSphere: {
      const double xi = k_[0];
      const double alpha = k_[1];
      const double first = norm(point) + kTiny;
      const Vec3 shifted = {point.x, point.y, point.z + xi * first};
      const double second = norm(shifted) + kTiny;
      const Vec3 by_shifted = alpha / second * shifted + Vec3{0, 0, 1 - alpha};
      divide(point, alpha * second + (1 - alpha) * shifted.z, by_shifted + by_shifted.z * xi / first * point,
             by_shifted.z * first, second - shifted.z, out);
      break;
    }
    case Model::kExtendedUnified: {
      const double alpha = k_[0];
      const double beta = k_[1];
      const double distance = std::sqrt(beta * off_axis_squared + point.z * point.z) + kTiny;
      const double gain = alpha / distance;
      const Vec3 by_point = {gain * beta * point.x, gain * beta * point.y, gain * point.z + (1 - alpha)};
      divide(point, alpha * distance + (1 - alpha) * point.z, by_point, distance - point.z,
             gain * off_axis_squared / 2, out);
      break;
    }
    case Model::kEquidistant: {
      const double off_axis = std::sqrt(off_axis_squared) + kTiny;
      const double angle = std::atan2(off_axis, point.z);
      const double s = angle * angle;
      const double radius = angle * (1 + s * (k_[0] + s * (k_[1] + s * (k_[2] + s * k_[3]))));
      const double by_angle = 1 + s * (3 * k_[0] + s * (5 * k_[1] + s * (7 * k_[2] + s * 9 * k_[3])));
      const double cube = angle * s;
      spread(point, off_axis, radius, by_angle, {cube, cube * s, cube * s * s, cube * s * s * s}, out);
      break;
    }
    default: {
      const double w = std::max(k_[0], kMinFov);
      const double off_axis = std::sqrt(off_axis_squared) + kTiny;
      const double stretch = 2 * std::tan(w / 2);
      const double radius = std::atan2(stretch * off_axis, point.z) / w;
      const double denominator = w * (stretch * off_axis * stretch * off_axis + point.z * point.z);
      const double by_angle = stretch * (off_axis * off_axis + point.z * point.z) / denominator;
      const double by_w = (1 + stretch * stretch / 4) * off_axis * point.z / denominator - radius / w;
      spread(point, off_axis, radius, by_angle, {by_w, 0, 0, 0}, out);
    }
  }
}

void Lens::project(const Vec3& point, double* pixel) const {
  Linearised at;
  linearise(point, at);
  for (int axis = 0; axis < 2; ++axis) pixel[axis] = focal_[axis] * at.plane[axis] + centre_[axis];
}

Vec3 Lens::unproject(const double* pixel, const double* radii, int radius_count, double max_radius) const {
  double x = (pixel[0] - centre_[0]) / focal_[0];
  double y = (pixel[1] - centre_[1]) / focal_[1];
  const double given_radius = std::sqrt(x * x + y * y) + kTiny;
  const double radius = std::min(given_radius, max_radius);
  x /= given_radius;
  y /= given_radius;
  int below = 0;
  for (int span = kFieldSteps / 2; span > 0; span /= 2) {
    below += radii[std::min(below + span, radius_count - 1)] <= radius ? span : 0;
  }
  below = std::min(below, radius_count - 2);
  const double fraction = std::min((radius - radii[below]) / (radii[below + 1] - radii[below] + kTiny), 1.0);
  const Vec3 guess = kMeridian[below] + fraction * (kMeridian[below + 1] - kMeridian[below]);
  Vec3 bearing = {x * guess.x, y * guess.x, guess.z};
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    Linearised at;
    linearise(bearing, at);
    const double error_u = x * radius - at.plane[0];
    const double error_v = y * radius - at.plane[1];
    const double uu = dot(at.by_point[0], at.by_point[0]);
    const double uv = dot(at.by_point[0], at.by_point[1]);
    const double vv = dot(at.by_point[1], at.by_point[1]);
    const Vec3 step =
        1 / std::max(uu * vv - uv * uv, kTiny) *
        ((vv * error_u - uv * error_v) * at.by_point[0] + (uu * error_v - uv * error_u) * at.by_point[1]);
    const double step_squared = dot(step, step);
    bearing = bearing + (step_squared > kMaxStepRad * kMaxStepRad ? kMaxStepRad / norm(step) * step : step);
    if (!(step_squared > kLastStepRad * kLastStepRad)) break;
  }
  return unit(bearing);
}

void Lens::differentiate(const Vec3& point, double* by_point, double* by_parameters) const {
  Linearised at{};
  linearise(point, at);
  for (int axis = 0; axis < 2; ++axis) {
    double* row = by_parameters + axis * (4 + coefficient_count_);
    (focal_[axis] * at.by_point[axis]).store(by_point + 3 * axis);
    std::fill_n(row, 4, 0.0);
    row[axis] = at.plane[axis];
    row[2 + axis] = 1;
    for (int i = 0; i < coefficient_count_; ++i) row[4 + i] = focal_[axis] * at.by_coefficients[i][axis];
  }
}

}  // namespace spvio
