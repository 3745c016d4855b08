// The filter's leaves. The twins are in spvio_ros/filter/, and give each array's shape and meaning.
#pragma once

#include <cstdint>
#include <utility>

#include "geometry.hpp"
#include "lens.hpp"

namespace spvio {

constexpr int kNavErrors = 15;  // φ, δv, δp, and the two biases
constexpr int kMotionErrors = 9;
constexpr int kBiasErrors = 6;
constexpr int kPoseErrors = 6;

// The motion at each sample of an IMU window.
struct ImuPath {
  std::int64_t samples;
  const double* t_s;
  const double* R;
  const double* v;
  const double* p;
};

// All three results must hold zeros on entry.
void error_transition(const ImuPath& path, const Vec3& gravity, const double* white_density,
                      const double* walk_density, double* Phi, double* Q, double* per_bias);

struct Clone {
  Mat3 R;
  Vec3 p;
  Vec3 rate_rad_s;
  Vec3 velocity_m_s;
};

// The clone's pose when a row was read out. Writes the φ and δp that one second more of readout would add.
std::pair<Mat3, Vec3> pose_at_row(const Clone& clone, double row_fraction, double readout_s,
                                  double* per_readout);

// One observation, as seen from its camera's pose at the time of its row.
struct View {
  const double* pixel;
  Vec3 bearing;
  Mat3 R_world_cam;
  Vec3 centre;
  const double* per_readout;
};

struct Point {
  Vec3 centre;
  Vec3 direction;
  double inverse_depth;
  const double* tangents;
};

struct Optics {
  Lens lens;
  const double* basis;  // ∂parameters/∂errors
  int size;             // of the parameters
  int first_column;     // of this lens in J_optics
};

// Where the two rows of one observation go.
struct ReprojectionRows {
  double* residuals;
  double* J_ray;
  double* J_pose;
  double* J_point;
  double* J_optics;
  int optics_columns;
};

// Returns whether the point is in front of the view.
bool reproject(const Point& point, const View& view, const Optics& optics, double noise_px,
               const ReprojectionRows& out);

// Projects `rows` (height, width) off the columns of J (height, 3). Writes gain (3, width), which must hold
// zeros on entry, and the point's covariance (3, 3).
void eliminate_point(const double* J, const Vec3& damping, int height, int width, double* rows, double* gain,
                     double* covariance);

// rᵀ (S + I)⁻¹ r, or infinity if that matrix is not positive definite. `work` holds size · (size + 1) values.
double mahalanobis(const double* S, const double* residual, int size, double* work);

// S (height, height) = J P[columns, columns] Jᵀ, for J (height, width). S must hold zeros on entry.
void gathered_covariance(const double* J, const std::int64_t* columns, int height, int width, const double* P,
                         std::int64_t P_size, double* S);

// out (height, width) += A (height, depth) · B (depth, width), skipping the zeros of A.
void sparse_product(const double* A, const double* B, int height, int depth, int width, double* out);

void mirror_lower(double* P, std::int64_t size);

}  // namespace spvio
