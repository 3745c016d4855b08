// Vectors and matrices of three dimensions. The rotations' twins are in spvio_ros/geometry/rotations.py.
#pragma once

#include <cmath>

namespace spvio {

struct Vec3 {
  double x, y, z;

  static Vec3 at(const double* values) { return {values[0], values[1], values[2]}; }

  void store(double* values) const {
    values[0] = x;
    values[1] = y;
    values[2] = z;
  }
};

inline Vec3 operator+(const Vec3& a, const Vec3& b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Vec3 operator-(const Vec3& a, const Vec3& b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Vec3 operator*(double factor, const Vec3& a) { return {factor * a.x, factor * a.y, factor * a.z}; }
inline double dot(const Vec3& a, const Vec3& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double norm(const Vec3& a) { return std::sqrt(dot(a, a)); }
inline Vec3 unit(const Vec3& a) { return 1 / (norm(a) + 1e-300) * a; }

inline Vec3 cross(const Vec3& a, const Vec3& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

struct Mat3 {
  Vec3 x, y, z;  // the rows

  static Mat3 at(const double* values) {
    return {Vec3::at(values), Vec3::at(values + 3), Vec3::at(values + 6)};
  }

  // Into a matrix whose rows are `stride` apart.
  void store(double* values, int stride = 3) const {
    x.store(values);
    y.store(values + stride);
    z.store(values + 2 * stride);
  }
};

constexpr Mat3 kIdentity = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};

inline Mat3 operator+(const Mat3& A, const Mat3& B) { return {A.x + B.x, A.y + B.y, A.z + B.z}; }
inline Mat3 operator*(double factor, const Mat3& A) { return {factor * A.x, factor * A.y, factor * A.z}; }
inline Vec3 operator*(const Mat3& A, const Vec3& v) { return {dot(A.x, v), dot(A.y, v), dot(A.z, v)}; }
inline Vec3 operator*(const Vec3& row, const Mat3& A) { return row.x * A.x + row.y * A.y + row.z * A.z; }
inline Mat3 operator*(const Mat3& A, const Mat3& B) { return {A.x * B, A.y * B, A.z * B}; }

inline Mat3 skew(const Vec3& v) { return {{0, -v.z, v.y}, {v.z, 0, -v.x}, {-v.y, v.x, 0}}; }

inline Mat3 exp(const Vec3& rotation_vector) {
  const double angle = norm(rotation_vector) + 1e-30;
  const Mat3 K = skew(1 / angle * rotation_vector);
  return kIdentity + std::sin(angle) * K + (1 - std::cos(angle)) * (K * K);
}

inline Mat3 left_jacobian(const Vec3& rotation_vector) {
  const double angle = norm(rotation_vector) + 1e-30;
  const double half_sine = std::sin(angle / 2);
  const Mat3 K = skew(1 / angle * rotation_vector);
  return kIdentity + 2 * half_sine * half_sine / angle * K + (1 - std::sin(angle) / angle) * (K * K);
}

inline Mat3 basis_around(const Vec3& direction) {
  const auto [x, y, z] = direction;
  const double sign = std::copysign(1.0, z);
  const double a = -1 / (sign + z);
  return {{1 + sign * x * x * a, x * y * a, x}, {sign * x * y * a, sign + y * y * a, y}, {-sign * x, -y, z}};
}

inline void to_quaternion(const Mat3& R, double* xyzw) {
  const double trace = R.x.x + R.y.y + R.z.z;
  const double outer[4][4] = {{2 * R.x.x + (1 - trace), R.x.y + R.y.x, R.x.z + R.z.x, R.z.y - R.y.z},
                              {R.x.y + R.y.x, 2 * R.y.y + (1 - trace), R.y.z + R.z.y, R.x.z - R.z.x},
                              {R.x.z + R.z.x, R.y.z + R.z.y, 2 * R.z.z + (1 - trace), R.y.x - R.x.y},
                              {R.z.y - R.y.z, R.x.z - R.z.x, R.y.x - R.x.y, 1 + trace}};
  int best = 0;
  for (int i = 1; i < 4; ++i) best = outer[i][i] > outer[best][best] ? i : best;
  const double* q = outer[best];
  const double length = std::sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3]) + 1e-300;
  for (int i = 0; i < 4; ++i) xyzw[i] = (q[3] < 0 ? -q[i] : q[i]) / length;
}

}  // namespace spvio
