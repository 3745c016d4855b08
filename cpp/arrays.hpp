// NumPy arrays as the bindings see them: checked on the way in, and allocated on the way out.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <initializer_list>
#include <string>
#include <vector>

namespace spvio {

namespace py = pybind11;

template <typename T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Shape = std::initializer_list<py::ssize_t>;
using Unlocked = py::gil_scoped_release;

constexpr py::ssize_t kAny = -1;

inline void require(bool condition, const char* name, const char* fault) {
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

inline const std::int64_t* checked_indices(const Array<std::int64_t>& array, const char* name, Shape shape,
                                           py::ssize_t end) {
  const std::int64_t* indices = checked(array, name, shape);
  require(std::all_of(indices, indices + array.size(), [end](std::int64_t i) { return 0 <= i && i < end; }),
          name, "is out of range");
  return indices;
}

// The length of an axis that the arithmetic indexes with an int, and may multiply by another.
inline int small_size(py::ssize_t size, const char* name) {
  require(size <= 1 << 14, name, "is too large");
  return static_cast<int>(size);
}

// A new array of zeros.
template <typename T>
struct Result {
  explicit Result(const std::vector<py::ssize_t>& shape) : array(shape), data(array.mutable_data()) {
    std::fill_n(data, array.size(), T{});
  }

  Array<T> array;
  T* data;
};

}  // namespace spvio
