// Shi and Tomasi's corners. The twin is in spvio_ros/frontend/corners.py.
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <utility>
#include <vector>

#include "algebra.hpp"
#include "patches.hpp"

namespace spvio {
namespace {

constexpr int kRimPx = 3;

// One row of the products of Sobel's gradients, uu then uv then vv, each summed over three columns.
SPVIO_INLINE void gradient_products(const Image& image, int row, float* __restrict slopes,
                                    float* __restrict out) {
  const int width = image.width;
  const std::uint8_t* here = image.grey + row * width;
  const std::uint8_t* above = here - width;
  const std::uint8_t* below = here + width;
  for (int i = 1; i < width - 1; ++i) {
    const int falling = below[i + 1] - above[i - 1];
    const int rising = above[i + 1] - below[i - 1];
    slopes[i] = static_cast<float>(falling + rising + 2 * (here[i + 1] - here[i - 1]));
    slopes[width + i] = static_cast<float>(falling - rising + 2 * (below[i] - above[i]));
  }
  for (int product = 0; product < 3; ++product) {
    const float* a = slopes + (product == 2 ? width : 0);
    const float* b = slopes + (product == 0 ? 0 : width);
    for (int i = 2; i < width - 2; ++i)
      out[product * width + i] = a[i - 1] * b[i - 1] + a[i] * b[i] + a[i + 1] * b[i + 1];
  }
}

// The smaller eigenvalue of the gradients' moments over 3 x 3 pixels, doubled; 0 within two pixels of the
// edge.
SPVIO_VECTORISED void rate_pixels(const Image& image, float* __restrict strength) {
  const int width = image.width;
  std::vector<float> buffer(static_cast<std::size_t>(11) * width);
  const float* rows = buffer.data();  // the products of the last three rows, in any order
  for (int row = 1; row < image.height - 1; ++row) {
    gradient_products(image, row, buffer.data() + 9 * width, buffer.data() + row % 3 * 3 * width);
    if (row < 3) continue;
    for (int i = 2; i < width - 2; ++i) {
      const float uu = rows[i] + rows[3 * width + i] + rows[6 * width + i];
      const float uv = rows[width + i] + rows[4 * width + i] + rows[7 * width + i];
      const float vv = rows[2 * width + i] + rows[5 * width + i] + rows[8 * width + i];
      strength[(row - 1) * width + i] = uu + vv - std::sqrt((uu - vv) * (uu - vv) + 4 * uv * uv);
    }
  }
}

SPVIO_VECTORISED void mark_peaks(const Image& mask, const float* strength, std::uint8_t* __restrict is_peak) {
  const int width = mask.width;
  for (int row = kRimPx; row < mask.height - kRimPx; ++row) {
    const int end = (row + 1) * width - kRimPx;
    const std::uint8_t* allowed = mask.grey;
    for (int i = row * width + kRimPx; i < end; ++i) {
      float highest = 1e-3F;
      for (const int step : {-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1}) {
        highest = highest > strength[i + step] ? highest : strength[i + step];
      }
      const std::uint8_t is_allowed = allowed[i] != 0 ? 1 : 0;
      is_peak[i] = strength[i] >= highest ? is_allowed : 0;
    }
  }
}

void clear_disc(std::vector<std::uint8_t>& map, const Image& image, int u, int v, int radius) {
  for (int row = std::max(v - radius + 1, 0); row < std::min(v + radius, image.height); ++row) {
    const auto reach = static_cast<int>(std::sqrt(radius * radius - (row - v) * (row - v) - 1));
    std::uint8_t* line = map.data() + row * image.width;
    std::fill(line + std::max(u - reach, 0), line + std::min(u + reach + 1, image.width), 0);
  }
}

}  // namespace

std::vector<float> find_corners(const Image& image, const Image& mask, float min_quality, int spacing_px) {
  const auto size = static_cast<std::size_t>(image.width) * image.height;
  std::vector<float> strength(size);
  std::vector<std::uint8_t> is_peak(size);
  rate_pixels(image, strength.data());
  mark_peaks(mask, strength.data(), is_peak.data());
  std::vector<std::pair<float, int>> peaks;
  float best = 0;
  for (auto at = is_peak.begin(); (at = std::find(at, is_peak.end(), 1)) != is_peak.end(); ++at) {
    const auto i = static_cast<int>(at - is_peak.begin());
    best = std::max(best, strength[i]);
    if (strength[i] > min_quality * best) peaks.emplace_back(strength[i], i);
  }
  std::sort(peaks.rbegin(), peaks.rend());
  std::vector<float> pixels;
  for (const auto& [value, i] : peaks) {
    if (is_peak[i] == 0 || value <= min_quality * best) continue;
    const int u = i % image.width;
    const int v = i / image.width;
    pixels.insert(pixels.end(), {static_cast<float>(u), static_cast<float>(v)});
    clear_disc(is_peak, image, u, v, spacing_px);
  }
  return pixels;
}

}  // namespace spvio
