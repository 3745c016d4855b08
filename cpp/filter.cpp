#include "filter.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "algebra.hpp"

namespace spvio {
namespace {

constexpr double kMinRange = 0.05;
constexpr double kMinCosine = 0.9;
constexpr int kPhi = 0;
constexpr int kVel = 3;
constexpr int kPos = 6;

template <typename T>
T middle(const double* values, std::int64_t interval) {
  constexpr std::int64_t kSize = sizeof(T) / sizeof(double);
  return 0.5 * (T::at(values + kSize * interval) + T::at(values + kSize * (interval + 1)));
}

}  // namespace

// The paper's G in the middle of each interval, carried by its F to the end of the window.
SPVIO_VECTORISED void error_transition(const ImuPath& path, const Vec3& gravity, const double* white_density,
                                       const double* walk_density, double* Phi, double* Q, double* per_bias) {
  const double span_s = path.t_s[path.samples - 1];
  double per_later_bias[kMotionErrors * kBiasErrors] = {};
  for (std::int64_t i = path.samples - 2; i >= 0; --i) {
    const double dt_s = path.t_s[i + 1] - path.t_s[i];
    const double left_s = span_s - 0.5 * (path.t_s[i + 1] + path.t_s[i]);
    const Mat3 minus_R = -1 * middle<Mat3>(path.R, i);
    const Vec3 v = middle<Vec3>(path.v, i);
    const Vec3 p = middle<Vec3>(path.p, i);
    double G[kMotionErrors * kBiasErrors] = {};
    minus_R.store(G + kPhi * kBiasErrors, kBiasErrors);
    minus_R.store(G + kVel * kBiasErrors + 3, kBiasErrors);
    (skew(v + left_s * gravity) * minus_R).store(G + kVel * kBiasErrors, kBiasErrors);
    (skew(p + left_s * (v + 0.5 * left_s * gravity)) * minus_R).store(G + kPos * kBiasErrors, kBiasErrors);
    (left_s * minus_R).store(G + kPos * kBiasErrors + 3, kBiasErrors);

    double noise[kNavErrors][2 * kBiasErrors] = {};
    for (int row = 0; row < kMotionErrors; ++row) {
      for (int k = 0; k < kBiasErrors; ++k) {
        const int at = row * kBiasErrors + k;
        const double own = G[at] * dt_s;
        per_bias[i * kMotionErrors * kBiasErrors + at] = own;
        per_later_bias[at] += own;
        noise[row][k] = G[at] * white_density[2 * i + k / 3];
        noise[row][kBiasErrors + k] = (per_later_bias[at] - 0.5 * own) * walk_density[k];
      }
    }
    for (int k = 0; k < kBiasErrors; ++k) noise[kMotionErrors + k][kBiasErrors + k] = walk_density[k];
    for (int row = 0; row < kNavErrors; ++row) {
      for (int column = 0; column <= row; ++column) {
        Q[row * kNavErrors + column] += dt_s * dot(noise[row], noise[column], 2 * kBiasErrors);
        Q[column * kNavErrors + row] = Q[row * kNavErrors + column];
      }
    }
  }
  for (int row = 0; row < kNavErrors; ++row) Phi[row * kNavErrors + row] = 1;
  for (int row = 0; row < kMotionErrors; ++row) {
    std::copy_n(per_later_bias + row * kBiasErrors, kBiasErrors, Phi + row * kNavErrors + kMotionErrors);
  }
  skew(span_s * gravity).store(Phi + kVel * kNavErrors + kPhi, kNavErrors);
  skew(0.5 * span_s * span_s * gravity).store(Phi + kPos * kNavErrors + kPhi, kNavErrors);
  (span_s * kIdentity).store(Phi + kPos * kNavErrors + kVel, kNavErrors);
}

std::pair<Mat3, Vec3> pose_at_row(const Clone& clone, double row_fraction, double readout_s,
                                  double* per_readout) {
  const double late_s = readout_s * row_fraction;
  const Vec3 p = clone.p + late_s * clone.velocity_m_s;
  (row_fraction * clone.rate_rad_s).store(per_readout);
  (row_fraction * (clone.velocity_m_s + cross(p, clone.rate_rad_s))).store(per_readout + 3);
  return {exp(late_s * clone.rate_rad_s) * clone.R, p};
}

bool reproject(const Point& point, const View& view, const Optics& optics, double noise_px,
               const ReprojectionRows& out) {
  const double rho = point.inverse_depth;
  const Vec3 baseline = point.centre - view.centre;
  const Vec3 ray = point.direction + rho * baseline;
  const double range = norm(ray);
  const bool in_front = dot(ray, view.bearing) > std::max(kMinCosine * range, kMinRange);
  const Vec3 point_cam = (in_front ? ray : view.bearing) * view.R_world_cam;
  double predicted[2];
  double by_point[2 * 3];
  double by_parameters[2 * Lens::kMaxParameters];
  optics.lens.project(point_cam, predicted);
  optics.lens.differentiate(point_cam, by_point, by_parameters);
  const double weight = 1 / noise_px;
  for (int axis = 0; axis < 2; ++axis) {
    const Vec3 by_ray = weight * (view.R_world_cam * Vec3::at(by_point + 3 * axis));
    out.residuals[axis] = weight * (view.pixel[axis] - predicted[axis]);
    (range * by_ray).store(out.J_ray + 3 * axis);

    double* J_pose = out.J_pose + kPoseErrors * axis;
    cross(by_ray, point.direction + rho * point.centre).store(J_pose);
    (-rho * by_ray).store(J_pose + 3);

    const double* T = point.tangents;
    const Vec3 J_point = {dot(by_ray, {T[0], T[2], T[4]}), dot(by_ray, {T[1], T[3], T[5]}),
                          dot(by_ray, baseline)};
    J_point.store(out.J_point + 3 * axis);

    double* J_optics = out.J_optics + out.optics_columns * axis;
    J_optics[0] = dot(J_pose, view.per_readout, kPoseErrors);
    for (int k = 0; k < optics.size; ++k) {
      const double factor = weight * by_parameters[optics.size * axis + k];
      add_scaled(J_optics + optics.first_column, factor, optics.basis + optics.size * k, optics.size);
    }
  }
  return in_front;
}

SPVIO_VECTORISED void eliminate_point(const double* J, const Vec3& damping, int height, int width,
                                      double* rows, double* gain, double* covariance) {
  double L[9] = {damping.x, 0, 0, 0, damping.y, 0, 0, 0, damping.z};
  for (int row = 0; row < height; ++row) {
    for (int k = 0; k < 3; ++k) add_scaled(L + 3 * k, J[3 * row + k], J + 3 * row, 3);
  }
  cholesky(L, 3);
  kIdentity.store(covariance);
  for (int k = 0; k < 3; ++k) {
    solve_lower(L, 3, covariance + 3 * k);
    solve_upper(L, 3, covariance + 3 * k);
  }
  const auto is_seen = [J](int row) { return J[3 * row] != 0 || J[3 * row + 1] != 0 || J[3 * row + 2] != 0; };
  for (int row = 0; row < height; ++row) {
    if (!is_seen(row)) continue;
    for (int k = 0; k < 3; ++k) {
      add_scaled(gain + k * width, dot(covariance + 3 * k, J + 3 * row, 3), rows + row * width, width);
    }
  }
  for (int row = 0; row < height; ++row) {
    if (!is_seen(row)) continue;
    for (int k = 0; k < 3; ++k) add_scaled(rows + row * width, -J[3 * row + k], gain + k * width, width);
  }
}

SPVIO_VECTORISED double mahalanobis(const double* S, const double* residual, int size, double* work) {
  double* whitened = work + size * size;
  std::copy_n(S, size * size, work);
  std::copy_n(residual, size, whitened);
  for (int i = 0; i < size; ++i) work[i * size + i] += 1;
  cholesky(work, size);
  solve_lower(work, size, whitened);
  const double distance = dot(whitened, whitened, size);
  return distance >= 0 ? distance : std::numeric_limits<double>::infinity();
}

SPVIO_VECTORISED void gathered_covariance(const double* J, const std::int64_t* columns, int height, int width,
                                          const double* P, std::int64_t P_size, double* S) {
  std::vector<double> gathered(width);
  for (int i = 0; i < width; ++i) {
    for (int k = 0; k < width; ++k) gathered[k] = P[columns[i] * P_size + columns[k]];
    for (int column = 0; column < height; ++column) {
      const double product = dot(gathered.data(), J + column * width, width);
      for (int row = 0; row < height; ++row) S[row * height + column] += J[row * width + i] * product;
    }
  }
}

SPVIO_VECTORISED void sparse_product(const double* A, const double* B, int height, int depth, int width,
                                     double* out) {
  std::vector<std::pair<double, const double*>> terms(depth);
  for (std::int64_t row = 0; row < height; ++row) {
    int count = 0;
    for (std::int64_t k = 0; k < depth; ++k) {
      terms[count] = {A[row * depth + k], B + k * width};
      count += terms[count].first != 0 ? 1 : 0;
    }
    double* __restrict sum = out + row * width;
    int k = 0;
    for (; k + 4 <= count; k += 4) {  // four at once, since the stores cost more than the products
      const auto [a, x] = terms[k];
      const auto [b, y] = terms[k + 1];
      const auto [c, z] = terms[k + 2];
      const auto [d, w] = terms[k + 3];
      for (int i = 0; i < width; ++i) sum[i] += (a * x[i] + b * y[i]) + (c * z[i] + d * w[i]);
    }
    for (; k < count; ++k) add_scaled(sum, terms[k].first, terms[k].second, width);
  }
}

void mirror_lower(double* P, std::int64_t size) {
  constexpr std::int64_t kBand = 8;  // rows at once, which read whole cache lines of the columns
  for (std::int64_t top = 0; top < size; top += kBand) {
    for (std::int64_t column = top + 1; column < size; ++column) {
      const std::int64_t end = std::min(top + kBand, column);
      for (std::int64_t row = top; row < end; ++row) P[row * size + column] = P[column * size + row];
    }
  }
}

}  // namespace spvio
