// The Python module spvio_ros._kernels. This file checks shapes and allocates results; the arithmetic is in
// the other files. The GIL is released unless the work takes less time than getting it back would.
// Each function is documented by its NumPy twin, which has the same name.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <initializer_list>
#include <string>
#include <utility>
#include <vector>

#include "lens.hpp"
#include "patches.hpp"

namespace py = pybind11;

namespace spvio {
namespace {

template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Shape = std::initializer_list<py::ssize_t>;
using Unlocked = py::gil_scoped_release;

constexpr py::ssize_t kAny = -1;

void require(bool condition, const char* name, const char* fault) {
  if (!condition) throw py::value_error(std::string(name) + " " + fault);
}

// The array's data, once its shape is known to be right.
template <typename T>
const T* checked(const Array<T>& array, const char* name, Shape shape) {
  const auto fits = [](py::ssize_t wanted, py::ssize_t size) { return wanted == kAny || wanted == size; };
  require(std::equal(shape.begin(), shape.end(), array.shape(), array.shape() + array.ndim(), fits), name,
          "has the wrong shape");
  return array.data();
}

const std::int64_t* checked_indices(const Array<std::int64_t>& array, const char* name, Shape shape,
                                    py::ssize_t end) {
  const std::int64_t* indices = checked(array, name, shape);
  require(std::all_of(indices, indices + array.size(), [end](std::int64_t i) { return 0 <= i && i < end; }),
          name, "is out of range");
  return indices;
}

template <typename T>
struct Result {
  explicit Result(const std::vector<py::ssize_t>& shape) : array(shape), data(array.mutable_data()) {}

  Array<T> array;
  T* data;
};

Image checked_image(const Array<std::uint8_t>& image) {
  const std::uint8_t* grey = checked(image, "image", {kAny, kAny});
  require(
      std::min(image.shape(0), image.shape(1)) >= 2 && std::max(image.shape(0), image.shape(1)) <= 1 << 15,
      "image", "must have from 2 to 32768 pixels a side");
  return {grey, static_cast<int>(image.shape(1)), static_cast<int>(image.shape(0))};
}

PatchGrid checked_grid(int radius_px) {
  require(1 <= radius_px && radius_px <= kMaxRadiusPx, "the patch radius", "must be from 1 to 15");
  return PatchGrid(2 * radius_px + 1);
}

py::tuple cut_patches(const Array<std::uint8_t>& image, const Array<float>& pixels, int radius_px) {
  const Image source = checked_image(image);
  const float* centres = checked(pixels, "pixels", {kAny, 2});
  const PatchGrid grid = checked_grid(radius_px);
  const PatchGrid rimmed(grid.side + 2);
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
  const PatchGrid grid =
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
}
