// The lens models. The twins are in spvio_ros/sensors/cameras/, one file a model.
#pragma once

#include <cstdint>
#include <string>

#include "geometry.hpp"

namespace spvio {

constexpr int kFieldSteps = 256;  // of the table of radii, over 180°

class Lens {
 public:
  static constexpr int kMaxParameters = 12;

  // `parameters` are fx, fy, cx and cy, then the model's own. Throws if the model has no such number of them.
  Lens(const std::string& model, const double* parameters, std::int64_t count);

  void project(const Vec3& point, double* pixel) const;

  // `radii` and `max_radius` are those of the model's valid field.
  [[nodiscard]] Vec3 unproject(const double* pixel, const double* radii, int radius_count,
                               double max_radius) const;

  // Writes ∂pixel/∂point (2, 3) and ∂pixel/∂parameters (2, count).
  void differentiate(const Vec3& point, double* by_point, double* by_parameters) const;

 private:
  enum class Model : std::uint8_t {
    kRadialTangential,
    kEquidistant,
    kUnified,
    kDoubleSphere,
    kExtendedUnified,
    kFov
  };
  static constexpr int kMaxCoefficients = kMaxParameters - 4;

  // A point in the image plane, and its derivatives.
  struct Linearised {
    double plane[2];
    Vec3 by_point[2];
    double by_coefficients[kMaxCoefficients][2];
  };

  void linearise(const Vec3& point, Linearised& out) const;
  static void divide(const Vec3& point, double depth, const Vec3& depth_by_point, double depth_by_first,
                     double depth_by_second, Linearised& out);
  static void spread(const Vec3& point, double off_axis, double radius, double by_angle,
                     const double (&by_coefficients)[4], Linearised& out);
  void distort(int first, Linearised& out) const;

  Model model_{};
  int coefficient_count_ = 0;
  double focal_[2] = {};
  double centre_[2] = {};
  double k_[kMaxCoefficients + 1] = {};  // zeros follow the lens's own, for `distort` to read
};

}  // namespace spvio
