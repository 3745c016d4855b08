// Vectors and matrices of three dimensions.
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

}  // namespace spvio
