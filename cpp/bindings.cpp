// The Python module spvio_ros._kernels. This file checks shapes and allocates results; the arithmetic is in
// the other files. The GIL is released unless the work takes less time than getting it back would.
// Each function is documented by its NumPy twin, which has the same name.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <functional>
#include <memory>
#include <numeric>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "arrays.hpp"
#include "filter.hpp"
#include "geometry.hpp"
#include "lens.hpp"
#include "patches.hpp"

namespace spvio {
namespace {

// The front end

Image checked_image(const Array<std::uint8_t>& image) {
  const std::uint8_t* grey = checked(image, "image", {kAny, kAny});
  require(
      std::min(image.shape(0), image.shape(1)) >= 2 && std::max(image.shape(0), image.shape(1)) <= 1 << 15,
      "image", "must have from 2 to 32768 pixels a side");
  return {grey, static_cast<int>(image.shape(1)), static_cast<int>(image.shape(0))};
}

// The grid of a patch, with a rim of 0 or 1 pixels. Each is made once, while the GIL is held.
const PatchGrid& checked_grid(int radius_px, int rim_px = 0) {
  static std::array<std::unique_ptr<const PatchGrid>, kMaxRadiusPx + 2> grids;
  require(1 <= radius_px && radius_px <= kMaxRadiusPx, "the patch radius", "must be from 1 to 15");
  auto& grid = grids[radius_px + rim_px];
  if (!grid) grid = std::make_unique<const PatchGrid>(2 * (radius_px + rim_px) + 1);
  return *grid;
}

py::tuple cut_patches(const Array<std::uint8_t>& image, const Array<float>& pixels, int radius_px) {
  const Image source = checked_image(image);
  const float* centres = checked(pixels, "pixels", {kAny, 2});
  const PatchGrid& grid = checked_grid(radius_px);
  const PatchGrid& rimmed = checked_grid(radius_px, 1);
  const py::ssize_t count = pixels.shape(0);
  const Result<float> templates({count, kTemplateRows, grid.size});
  const Result<float> contrast({count});
  const Result<float> sharpness({count});
  {
    const Unlocked unlocked;
    for (py::ssize_t i = 0; i < count; ++i) {
      const PatchQuality quality =
          cut_patch(source, grid, rimmed, centres + 2 * i, templates.data + i * kTemplateRows * grid.size);
      contrast.data[i] = quality.contrast_grey;
      sharpness.data[i] = quality.sharpness;
    }
  }
  return py::make_tuple(templates.array, contrast.array, sharpness.array);
}

py::tuple align_patches(const Array<std::uint8_t>& image, const Array<float>& templates,
                        const Array<std::int64_t>& slots, const Array<float>& guesses) {
  const Image target = checked_image(image);
  const float* store = checked(templates, "templates", {kAny, kTemplateRows, kAny});
  const PatchGrid& grid =
      checked_grid(static_cast<int>(std::sqrt(static_cast<double>(templates.shape(2))) / 2));
  checked(templates, "templates", {kAny, kTemplateRows, grid.size});
  const std::int64_t* slot = checked_indices(slots, "slots", {kAny}, templates.shape(0));
  const py::ssize_t count = slots.shape(0);
  const Result<float> warps({count, 2, 3});
  const Result<float> correlation({count});
  std::copy_n(checked(guesses, "guesses", {count, 2, 3}), 6 * count, warps.data);
  {
    const Unlocked unlocked;
    for (py::ssize_t i = 0; i < count; ++i) {
      correlation.data[i] =
          align_patch(target, grid, store + slot[i] * kTemplateRows * grid.size, warps.data + 6 * i);
    }
  }
  return py::make_tuple(warps.array, correlation.array);
}

Array<float> flow_patches(const std::vector<Array<std::uint8_t>>& sources,
                          const std::vector<Array<std::uint8_t>>& targets, const Array<float>& pixels,
                          const Array<float>& guesses) {
  require(sources.size() == targets.size(), "targets", "must have as many levels as sources");
  std::vector<std::pair<Image, Image>> levels;
  for (std::size_t level = 0; level < sources.size(); ++level) {
    levels.emplace_back(checked_image(sources[level]), checked_image(targets[level]));
  }
  const float* centres = checked(pixels, "pixels", {kAny, 2});
  const py::ssize_t count = pixels.shape(0);
  const Result<float> warps({count, 2, 3});
  std::copy_n(checked(guesses, "guesses", {count, 2, 3}), 6 * count, warps.data);
  {
    const Unlocked unlocked;
    for (int level = static_cast<int>(levels.size()) - 1; level >= 0; --level) {
      const auto& [source, target] = levels[level];
      const float scale = std::ldexp(2.0F, level);
      for (py::ssize_t i = 0; i < count; ++i)
        flow_patch(source, target, scale, centres + 2 * i, warps.data + 6 * i);
    }
  }
  return warps.array;
}

Array<float> strong_corners(const Array<std::uint8_t>& image, const Array<std::uint8_t>& mask,
                            float min_quality, int spacing_px) {
  const Image grey = checked_image(image);
  const Image allowed = {checked(mask, "mask", {grey.height, grey.width}), grey.width, grey.height};
  require(1 <= spacing_px && spacing_px <= 1 << 14, "spacing_px", "must be from 1 to 16384");
  std::vector<float> pixels;
  {
    const Unlocked unlocked;
    pixels = find_corners(grey, allowed, min_quality, spacing_px);
  }
  return Array<float>({static_cast<py::ssize_t>(pixels.size() / 2), py::ssize_t{2}}, pixels.data());
}

// Lenses

Lens checked_lens(const std::string& model, const Array<double>& parameters) {
  return {model, checked(parameters, "parameters", {kAny}), parameters.size()};
}

Array<double> project(const std::string& model, const Array<double>& parameters,
                      const Array<double>& points_cam) {
  const Lens lens = checked_lens(model, parameters);
  const double* points = checked(points_cam, "points_cam", {kAny, 3});
  const py::ssize_t count = points_cam.shape(0);
  const Result<double> pixels({count, 2});
  for (py::ssize_t i = 0; i < count; ++i) lens.project(Vec3::at(points + 3 * i), pixels.data + 2 * i);
  return pixels.array;
}

Array<double> unproject(const std::string& model, const Array<double>& parameters, const Array<double>& radii,
                        double max_radius, const Array<double>& pixels) {
  const Lens lens = checked_lens(model, parameters);
  const double* table = checked(radii, "radii", {kAny});
  require(2 <= radii.size() && radii.size() <= kFieldSteps, "radii", "must have from 2 to 256 values");
  const auto table_size = static_cast<int>(radii.size());
  const double* given = checked(pixels, "pixels", {kAny, 2});
  const py::ssize_t count = pixels.shape(0);
  const Result<double> bearings({count, 3});
  for (py::ssize_t i = 0; i < count; ++i) {
    lens.unproject(given + 2 * i, table, table_size, max_radius).store(bearings.data + 3 * i);
  }
  return bearings.array;
}

py::tuple differentiate(const std::string& model, const Array<double>& parameters,
                        const Array<double>& points_cam) {
  const Lens lens = checked_lens(model, parameters);
  const double* points = checked(points_cam, "points_cam", {kAny, 3});
  const py::ssize_t count = points_cam.shape(0);
  const py::ssize_t width = parameters.size();
  const Result<double> by_point({count, 2, 3});
  const Result<double> by_parameters({count, 2, width});
  for (py::ssize_t i = 0; i < count; ++i) {
    lens.differentiate(Vec3::at(points + 3 * i), by_point.data + 6 * i, by_parameters.data + 2 * width * i);
  }
  return py::make_tuple(by_point.array, by_parameters.array);
}

// Rotations

// Applies `function(in, out)` to each item of an array, over any leading axes.
template <typename Function>
Array<double> for_each(const Array<double>& items, Shape in, Shape out, Function function) {
  const py::ssize_t leading = items.ndim() - static_cast<py::ssize_t>(in.size());
  require(leading >= 0 && std::equal(in.begin(), in.end(), items.shape() + leading), "the argument",
          "has the wrong shape");
  std::vector<py::ssize_t> shape(items.shape(), items.shape() + leading);
  shape.insert(shape.end(), out);
  const Result<double> results(shape);
  const auto size = [](Shape item) {
    return std::accumulate(item.begin(), item.end(), 1L, std::multiplies<>());
  };
  const double* data = items.data();
  const py::ssize_t count = items.size() / size(in);
  for (py::ssize_t i = 0; i < count; ++i) function(data + i * size(in), results.data + i * size(out));
  return results.array;
}

template <Mat3 (*function)(const Vec3&)>
Array<double> matrices_of(const Array<double>& vectors) {
  return for_each(vectors, {3}, {3, 3},
                  [](const double* in, double* out) { function(Vec3::at(in)).store(out); });
}

Array<double> to_quaternions(const Array<double>& R) {
  return for_each(R, {3, 3}, {4}, [](const double* in, double* out) { to_quaternion(Mat3::at(in), out); });
}

Array<double> running_product(const Array<double>& R) {
  checked(R, "R", {kAny, 3, 3});
  Mat3 product = kIdentity;
  return for_each(R, {3, 3}, {3, 3}, [&product](const double* in, double* out) {
    product = product * Mat3::at(in);
    product.store(out);
  });
}

// The filter

py::tuple error_transitions(const Array<double>& t_s, const Array<double>& R, const Array<double>& v,
                            const Array<double>& p, const Array<double>& gravity,
                            const Array<double>& white_density, const Array<double>& walk_density) {
  const py::ssize_t n = t_s.size();
  require(n > 0, "t_s", "is empty");
  const ImuPath path = {n, checked(t_s, "t_s", {n}), checked(R, "R", {n, 3, 3}), checked(v, "v", {n, 3}),
                        checked(p, "p", {n, 3})};
  const Result<double> Phi({kNavErrors, kNavErrors});
  const Result<double> Q({kNavErrors, kNavErrors});
  const Result<double> per_bias({n - 1, kMotionErrors, kBiasErrors});
  error_transition(path, Vec3::at(checked(gravity, "gravity", {3})),
                   checked(white_density, "white_density", {n - 1, 2}),
                   checked(walk_density, "walk_density", {kBiasErrors}), Phi.data, Q.data, per_bias.data);
  return py::make_tuple(Phi.array, Q.array, per_bias.array);
}

py::tuple views_at_rows(const Array<bool>& seen, const Array<double>& bearings_cam,
                        const Array<double>& row_fractions, double readout_s, const Array<double>& R_clones,
                        const Array<double>& p_clones, const Array<double>& rates_rad_s,
                        const Array<double>& velocities_m_s, const Array<double>& R_mounts,
                        const Array<double>& p_mounts) {
  const bool* is_seen = checked(seen, "seen", {kAny, kAny, kAny});
  const py::ssize_t tracks = seen.shape(0);
  const py::ssize_t clones = seen.shape(1);
  const py::ssize_t cameras = seen.shape(2);
  const double* rays = checked(bearings_cam, "bearings_cam", {tracks, clones, cameras, 3});
  const double* fractions = checked(row_fractions, "row_fractions", {tracks, clones, cameras});
  const double* R = checked(R_clones, "R_clones", {clones, 3, 3});
  const double* p = checked(p_clones, "p_clones", {clones, 3});
  const double* rates = checked(rates_rad_s, "rates_rad_s", {clones, 3});
  const double* velocities = checked(velocities_m_s, "velocities_m_s", {clones, 3});
  const double* R_mount = checked(R_mounts, "R_mounts", {cameras, 3, 3});
  const double* p_mount = checked(p_mounts, "p_mounts", {cameras, 3});
  const Result<double> bearings({tracks, clones * cameras, 3});
  const Result<double> R_world_cams({tracks, clones * cameras, 3, 3});
  const Result<double> centres({tracks, clones * cameras, 3});
  const Result<double> per_readout({tracks, clones * cameras, kPoseErrors});
  for (py::ssize_t i = 0; i < seen.size(); ++i) {
    if (!is_seen[i]) continue;
    const py::ssize_t clone = i / cameras % clones;
    const py::ssize_t camera = i % cameras;
    const Clone moving = {Mat3::at(R + 9 * clone), Vec3::at(p + 3 * clone), Vec3::at(rates + 3 * clone),
                          Vec3::at(velocities + 3 * clone)};
    const auto [R_row, p_row] =
        pose_at_row(moving, fractions[i], readout_s, per_readout.data + kPoseErrors * i);
    const Mat3 R_world_cam = R_row * Mat3::at(R_mount + 9 * camera);
    R_world_cam.store(R_world_cams.data + 9 * i);
    (p_row + R_row * Vec3::at(p_mount + 3 * camera)).store(centres.data + 3 * i);
    (R_world_cam * Vec3::at(rays + 3 * i)).store(bearings.data + 3 * i);
  }
  return py::make_tuple(bearings.array, R_world_cams.array, centres.array, per_readout.array);
}

using PointArrays = std::array<Array<double>, 4>;
using ViewArrays = std::array<Array<double>, 5>;
using LensArrays = std::tuple<std::string, Array<double>, Array<double>>;

py::tuple linearise_views(const PointArrays& points, const Array<bool>& seen, const ViewArrays& views,
                          const std::vector<LensArrays>& lenses, double noise_px) {
  const bool* is_seen = checked(seen, "seen", {kAny, kAny});
  const py::ssize_t f = seen.shape(0);
  const py::ssize_t v = seen.shape(1);
  const double* origins = checked(points[0], "the points' centres", {f, 3});
  const double* directions = checked(points[1], "directions", {f, 3});
  const double* inverse_depths = checked(points[2], "inverse_depths", {f});
  const double* tangents = checked(points[3], "tangents", {f, 3, 2});
  const double* pixels = checked(views[0], "pixels", {f, v, 2});
  const double* bearings = checked(views[1], "bearings", {f, v, 3});
  const double* R_world_cams = checked(views[2], "R_world_cams", {f, v, 3, 3});
  const double* centres = checked(views[3], "the views' centres", {f, v, 3});
  const double* per_readout = checked(views[4], "per_readout", {f, v, kPoseErrors});
  require(!lenses.empty(), "lenses", "is empty");
  std::vector<Optics> optics;
  int columns = 1;
  for (const auto& [model, parameters, basis] : lenses) {
    const int size = small_size(parameters.size(), "parameters");
    optics.push_back({checked_lens(model, parameters), checked(basis, "basis", {size, size}), size, columns});
    columns += size;
  }
  const Result<double> residuals({f, v, 2});
  const Result<double> J_ray({f, v, 2, 3});
  const Result<double> J_pose({f, v, 2, kPoseErrors});
  const Result<double> J_point({f, v, 2, 3});
  const Result<double> J_optics({f, v, 2, columns});
  const Result<bool> in_front({f});
  for (py::ssize_t track = 0; track < f; ++track) {
    const Point point = {Vec3::at(origins + 3 * track), Vec3::at(directions + 3 * track),
                         inverse_depths[track], tangents + 6 * track};
    in_front.data[track] = true;
    for (py::ssize_t i = track * v; i < (track + 1) * v; ++i) {
      if (!is_seen[i]) continue;
      const View view = {pixels + 2 * i, Vec3::at(bearings + 3 * i), Mat3::at(R_world_cams + 9 * i),
                         Vec3::at(centres + 3 * i), per_readout + kPoseErrors * i};
      const ReprojectionRows rows = {residuals.data + 2 * i,
                                     J_ray.data + 6 * i,
                                     J_pose.data + 2 * kPoseErrors * i,
                                     J_point.data + 6 * i,
                                     J_optics.data + 2 * columns * i,
                                     columns};
      if (!reproject(point, view, optics[i % v % optics.size()], noise_px, rows))
        in_front.data[track] = false;
    }
  }
  return py::make_tuple(residuals.array, J_ray.array, J_pose.array, J_point.array, J_optics.array,
                        in_front.array);
}

py::tuple eliminate_points(const Array<double>& J_point, const Array<double>& J_optics,
                           const Array<double>& J_pose, const Array<std::int64_t>& slots, int clones,
                           const Array<double>& last_columns, const Array<double>& damping) {
  const double* by_point = checked(J_point, "J_point", {kAny, kAny, 3});
  const py::ssize_t f = J_point.shape(0);
  const int height = small_size(J_point.shape(1), "J_point");
  const double* by_optics = checked(J_optics, "J_optics", {f, kAny, kAny});
  const int observed = small_size(J_optics.shape(1), "J_optics");
  const int optics = small_size(J_optics.shape(2), "J_optics");
  require(observed <= height, "J_optics", "has more rows than J_point");
  require(0 < clones && clones <= 1000, "clones", "must be from 1 to 1000");
  const double* by_pose = checked(J_pose, "J_pose", {f, observed, kPoseErrors});
  const std::int64_t* slot = checked_indices(slots, "slots", {observed}, clones);
  const double* last = checked(last_columns, "last_columns", {f, height, 2});
  const Vec3 diagonal = Vec3::at(checked(damping, "damping", {3}));
  const int width = optics + kPoseErrors * clones + 2;
  const Result<double> stacked({f, height, width});
  const Result<double> gain({f, 3, width});
  const Result<double> covariance({f, 3, 3});
  for (py::ssize_t track = 0; track < f; ++track) {
    double* rows = stacked.data + track * height * width;
    for (int row = 0; row < height; ++row) {
      std::copy_n(last + 2 * (track * height + row), 2, rows + (row + 1) * width - 2);
      if (row >= observed) continue;
      const py::ssize_t i = track * observed + row;
      std::copy_n(by_optics + optics * i, optics, rows + row * width);
      std::copy_n(by_pose + kPoseErrors * i, kPoseErrors,
                  rows + row * width + optics + kPoseErrors * slot[row]);
    }
    eliminate_point(by_point + track * height * 3, diagonal, height, width, rows,
                    gain.data + track * 3 * width, covariance.data + 9 * track);
  }
  return py::make_tuple(stacked.array, gain.array, covariance.array);
}

Array<double> normalised_innovations(const Array<double>& HPH, const Array<double>& residuals) {
  const double* r = checked(residuals, "residuals", {kAny, kAny});
  const py::ssize_t count = residuals.shape(0);
  const int size = small_size(residuals.shape(1), "residuals");
  const double* S = checked(HPH, "HPH", {count, size, size});
  const Result<double> distances({count});
  std::vector<double> work(static_cast<std::size_t>(size) * (size + 1));
  for (py::ssize_t i = 0; i < count; ++i) {
    distances.data[i] = mahalanobis(S + i * size * size, r + i * size, size, work.data());
  }
  return distances.array;
}

Array<double> gathered_covariances(const Array<double>& J, const Array<std::int64_t>& columns,
                                   const Array<double>& P) {
  const double* jacobians = checked(J, "J", {kAny, kAny, kAny});
  const py::ssize_t count = J.shape(0);
  const int height = small_size(J.shape(1), "J");
  const int width = small_size(J.shape(2), "J");
  checked(P, "P", {kAny, kAny});
  const py::ssize_t size = P.shape(0);
  const double* covariance = checked(P, "P", {size, size});
  const std::int64_t* column = checked_indices(columns, "columns", {count, width}, size);
  const Result<double> S({count, height, height});
  for (py::ssize_t i = 0; i < count; ++i) {
    gathered_covariance(jacobians + i * height * width, column + i * width, height, width, covariance, size,
                        S.data + i * height * height);
  }
  return S.array;
}

Array<double> sparse_products(const Array<double>& A, const Array<double>& B) {
  const double* left = checked(A, "A", {kAny, kAny});
  const int height = small_size(A.shape(0), "A");
  const int depth = small_size(A.shape(1), "A");
  const double* right = checked(B, "B", {depth, kAny});
  const int width = small_size(B.shape(1), "B");
  const Result<double> product({height, width});
  {
    const Unlocked unlocked;
    sparse_product(left, right, height, depth, width, product.data);
  }
  return product.array;
}

// It works in place, so a converted copy of the argument would not do.
void mirror_in_place(py::array_t<double, py::array::c_style> P) {
  require(P.ndim() == 2 && P.shape(0) == P.shape(1), "P", "has the wrong shape");
  mirror_lower(P.mutable_data(), P.shape(0));
}

// Before 2.12, pybind11 misreads the arrays of NumPy 2 without any error.
void refuse_newer_numpy() {
#if PYBIND11_VERSION_MAJOR == 2 && PYBIND11_VERSION_MINOR < 12
  if (py::module_::import("numpy").attr("__version__").cast<std::string>().rfind("1.", 0) != 0) {
    throw py::import_error("NumPy 2 needs kernels built with pybind11 2.12 or newer");
  }
#endif
}

}  // namespace
}  // namespace spvio

#define SPVIO_QUOTED(text) #text
#define SPVIO_STRING(macro) SPVIO_QUOTED(macro)

PYBIND11_MODULE(_kernels, module) {
  spvio::refuse_newer_numpy();
  module.attr("SOURCE_DIGEST") = SPVIO_STRING(SPVIO_SOURCE_DIGEST);
  module.def("cut_patches", &spvio::cut_patches);
  module.def("align_patches", &spvio::align_patches);
  module.def("flow_patches", &spvio::flow_patches);
  module.def("strong_corners", &spvio::strong_corners);
  module.def("project", &spvio::project);
  module.def("unproject", &spvio::unproject);
  module.def("differentiate", &spvio::differentiate);
  module.def("skew", &spvio::matrices_of<spvio::skew>);
  module.def("exp", &spvio::matrices_of<spvio::exp>);
  module.def("left_jacobian", &spvio::matrices_of<spvio::left_jacobian>);
  module.def("basis_around", &spvio::matrices_of<spvio::basis_around>);
  module.def("to_quaternion", &spvio::to_quaternions);
  module.def("running_product", &spvio::running_product);
  module.def("error_transition", &spvio::error_transitions);
  module.def("views_at_rows", &spvio::views_at_rows);
  module.def("linearise_views", &spvio::linearise_views);
  module.def("eliminate_points", &spvio::eliminate_points);
  module.def("normalised_innovations", &spvio::normalised_innovations);
  module.def("gathered_covariances", &spvio::gathered_covariances);
  module.def("sparse_product", &spvio::sparse_products);
  module.def("mirror_lower", &spvio::mirror_in_place, pybind11::arg().noconvert());
}
