#include "patches.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "algebra.hpp"

namespace spvio {
namespace {

constexpr int kMaxSteps = 6;
constexpr float kConvergedPx = 0.08F;
constexpr float kMaxStepPx = 1.5F;
constexpr float kWeightSigmaRadii = 5.0F / 7.0F;
constexpr double kShapeDamping = 0.03;

constexpr int kFlowSide = 8;
constexpr int kFlowPixels = kFlowSide * kFlowSide;
constexpr float kFlowConvergedPx = 0.1F;
constexpr float kFlowDamping = 0.01F;
constexpr float kMinFlowCorrelation = 0.5F;

const std::vector<float> kFlowMean(kFlowPixels, 1.0F / kFlowPixels);
const PatchGrid kFlowGrid(kFlowSide);
const PatchGrid kRimmedFlowGrid(kFlowSide + 2);

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "`sample` reads two grey values as one number");

// Written so that NaN comes out as 0.
inline float clamped(float x, float most) {
  x = x > 0 ? x : 0;
  return x < most ? x : most;
}

// Bilinear samples at the warped grid; outside the image its border repeats. Only the middle loop is scalar.
SPVIO_VECTORISED void sample(const Image& image, const PatchGrid& grid, const float* warp,
                             float* __restrict grey) {
  std::int32_t at[kMaxPatchPixels];
  std::uint32_t around[kMaxPatchPixels];  // the four grey values of each sample
  float right[kMaxPatchPixels];
  float down[kMaxPatchPixels];
  const int size = grid.size;
  const int width = image.width;
  const int height = image.height;
  for (int i = 0; i < size; ++i) {
    const float u =
        clamped(warp[0] * grid.u[i] + warp[1] * grid.v[i] + warp[2], static_cast<float>(width - 1));
    const float v =
        clamped(warp[3] * grid.u[i] + warp[4] * grid.v[i] + warp[5], static_cast<float>(height - 1));
    const int column = std::min(static_cast<int>(u), width - 2);
    const int row = std::min(static_cast<int>(v), height - 2);
    right[i] = u - static_cast<float>(column);
    down[i] = v - static_cast<float>(row);
    at[i] = row * width + column;
  }
  for (int i = 0; i < size; ++i) {
    const std::uint8_t* above = image.grey + at[i];
    std::uint16_t pairs[2];
    std::memcpy(pairs, above, 2);
    std::memcpy(pairs + 1, above + width, 2);
    around[i] = pairs[0] | static_cast<std::uint32_t>(pairs[1]) << 16;
  }
  for (int i = 0; i < size; ++i) {
    const auto byte = [&](int shift) {
      return static_cast<float>(static_cast<int>(around[i] >> shift & 255));
    };
    const float top = byte(0) + right[i] * (byte(8) - byte(0));
    const float bottom = byte(16) + right[i] * (byte(24) - byte(16));
    grey[i] = top + down[i] * (bottom - top);
  }
}

// Takes the weighted mean out, and returns the weighted standard deviation.
SPVIO_INLINE float centre(const PatchGrid& grid, float* __restrict grey) {
  float squares[kMaxPatchPixels];
  const float mean = dot(grey, grid.weight, grid.size);
  for (int i = 0; i < grid.size; ++i) {
    grey[i] -= mean;
    squares[i] = grey[i] * grey[i];
  }
  return std::sqrt(dot(squares, grid.weight, grid.size));
}

// The flow's window around (u, v). It is not warped, so inside the image all its pixels blend alike.
SPVIO_INLINE void sample_window(const Image& image, float u, float v, float* __restrict grey) {
  const float left = u - kFlowGrid.radius;
  const float top = v - kFlowGrid.radius;
  if (!(left >= 0 && top >= 0 && left < static_cast<float>(image.width - kFlowSide - 1) &&
        top < static_cast<float>(image.height - kFlowSide - 1))) {
    const float warp[6] = {1, 0, u, 0, 1, v};
    sample(image, kFlowGrid, warp, grey);
    return;
  }
  const float right = left - static_cast<float>(static_cast<int>(left));
  const float down = top - static_cast<float>(static_cast<int>(top));
  const std::uint8_t* corner = image.grey + static_cast<int>(top) * image.width + static_cast<int>(left);
  std::uint8_t near[kFlowPixels + kFlowSide];
  std::uint8_t far[kFlowPixels + kFlowSide];
  float across[kFlowPixels + kFlowSide];
  for (int row = 0; row <= kFlowSide; ++row) {
    std::memcpy(near + row * kFlowSide, corner + row * image.width, kFlowSide);
    std::memcpy(far + row * kFlowSide, corner + row * image.width + 1, kFlowSide);
  }
  for (int i = 0; i < kFlowPixels + kFlowSide; ++i) {
    across[i] = static_cast<float>(near[i]) + right * static_cast<float>(far[i] - near[i]);
  }
  for (int i = 0; i < kFlowPixels; ++i) grey[i] = across[i] + down * (across[i + kFlowSide] - across[i]);
}

// Takes the mean out of a window, and returns its norm.
SPVIO_INLINE float centre_window(float* __restrict values) {
  const float mean = dot(values, kFlowMean.data(), kFlowPixels);
  for (int i = 0; i < kFlowPixels; ++i) values[i] -= mean;
  return std::sqrt(dot(values, values, kFlowPixels)) + 1e-2F;
}

}  // namespace

PatchGrid::PatchGrid(int side_px)
    : radius(static_cast<float>(side_px - 1) / 2), side(side_px), size(side * side), u(), v(), weight() {
  const float sigma = kWeightSigmaRadii * radius;
  float total = 0;
  for (int i = 0; i < size; ++i) {
    const int row = i / side;
    u[i] = static_cast<float>(i % side) - radius;
    v[i] = static_cast<float>(row) - radius;
    weight[i] = std::exp(-(u[i] * u[i] + v[i] * v[i]) / (2 * sigma * sigma));
    total += weight[i];
  }
  for (int i = 0; i < size; ++i) weight[i] /= total;
}

SPVIO_VECTORISED PatchQuality cut_patch(const Image& image, const PatchGrid& grid, const PatchGrid& rimmed,
                                        const float* pixel, float* __restrict out) {
  const int size = grid.size;
  const float warp[6] = {1, 0, pixel[0], 0, 1, pixel[1]};
  float wide[kMaxPatchPixels];
  float grey[kMaxPatchPixels] = {};
  float descent[6][kMaxPatchPixels] = {};
  float weighted[6][kMaxPatchPixels];
  sample(image, rimmed, warp, wide);
  for (int row = 0; row < grid.side; ++row) {
    for (int column = 0; column < grid.side; ++column) {
      const float* here = wide + (row + 1) * rimmed.side + column + 1;
      const int i = row * grid.side + column;
      grey[i] = here[0];
      descent[2][i] = here[1] - here[-1];
      descent[5][i] = here[rimmed.side] - here[-rimmed.side];
    }
  }
  const float contrast = centre(grid, grey) + 1e-3F;
  float* weighted_grey = out + 6 * size;
  for (int i = 0; i < size; ++i) {
    grey[i] /= contrast;
    weighted_grey[i] = grey[i] * grid.weight[i];
  }
  for (int axis = 0; axis < 6; axis += 3) {
    for (int i = 0; i < size; ++i) {
      descent[axis + 2][i] /= 2 * contrast;
      descent[axis][i] = descent[axis + 2][i] * grid.u[i];
      descent[axis + 1][i] = descent[axis + 2][i] * grid.v[i];
    }
  }
  double hessian[36] = {};
  for (int k = 0; k < 6; ++k) {
    const float offset = dot(descent[k], grid.weight, size);
    const float gain = dot(descent[k], weighted_grey, size);
    for (int i = 0; i < size; ++i) {
      descent[k][i] -= offset + gain * grey[i];
      weighted[k][i] = descent[k][i] * grid.weight[i];
    }
  }
  for (int k = 0; k < 6; ++k) {
    float row[6];
    dots<float, 6>(weighted[k], {descent[0], descent[1], descent[2], descent[3], descent[4], descent[5]},
                   size, row);
    std::copy_n(row, 6, hessian + 6 * k);
  }
  const double a = hessian[6 * 2 + 2];
  const double b = hessian[6 * 5 + 2];
  const double c = hessian[6 * 5 + 5];
  for (int k = 0; k < 6; ++k) {
    hessian[7 * k] += (k % 3 == 2 ? 1e-5 : kShapeDamping * grid.radius * grid.radius) * (a + c) + 1e-9;
  }
  cholesky(hessian, 6);
  for (int k = 0; k < 6; ++k) {
    double inverse_row[6] = {};
    inverse_row[k] = 1;
    solve_lower(hessian, 6, inverse_row);
    solve_upper(hessian, 6, inverse_row);
    float f[6];
    std::copy_n(inverse_row, 6, f);
    for (int i = 0; i < size; ++i) {
      float value = 0;
      for (int j = 0; j < 6; ++j) value += f[j] * weighted[j][i];
      out[k * size + i] = value;
    }
  }
  return {contrast, static_cast<float>((a + c) / 2 - std::hypot((a - c) / 2, b))};
}

SPVIO_VECTORISED float align_patch(const Image& image, const PatchGrid& grid, const float* patch_template,
                                   float* warp) {
  float grey[kMaxPatchPixels] = {};
  const float* rows[kTemplateRows];
  for (int k = 0; k < kTemplateRows; ++k) rows[k] = patch_template + k * grid.size;
  float correlation = 0;
  for (int iteration = 0; iteration < kMaxSteps; ++iteration) {
    sample(image, grid, warp, grey);
    const float contrast = centre(grid, grey);
    float step[kTemplateRows];
    dots(grey, rows, grid.size, step);
    const float gain = std::max(step[6], 1e-2F);
    correlation = gain / (contrast + 0.02F);
    for (float& part : step) part /= gain;
    const float shift_px = std::max(std::abs(step[2]), std::abs(step[5]));
    const float fraction = 1 / std::max(shift_px / kMaxStepPx, 1.0F);
    for (float* row : {warp, warp + 3}) {
      const float along_u = fraction * row[0];
      const float along_v = fraction * row[1];
      for (int k = 0; k < 3; ++k) row[k] -= along_u * step[k] + along_v * step[3 + k];
    }
    if (!(shift_px > kConvergedPx)) break;
  }
  return correlation;
}

SPVIO_VECTORISED void flow_patch(const Image& source, const Image& target, float scale, const float* pixel,
                                 float* warp) {
  const float area = std::max(warp[0] * warp[4] - warp[1] * warp[3], 1e-2F);
  const float back[6] = {warp[4] / area,  -warp[1] / area, pixel[0] / scale,
                         -warp[3] / area, warp[0] / area,  pixel[1] / scale};
  constexpr int kWide = kFlowSide + 2;
  float wide[kWide * kWide];
  float expected[kFlowPixels];
  float slope_u[kFlowPixels];
  float slope_v[kFlowPixels];
  sample(source, kRimmedFlowGrid, back, wide);
  for (int row = 0; row < kFlowSide; ++row) {
#pragma GCC unroll 1
    for (int column = 0; column < kFlowSide; ++column) {
      const float* here = wide + (row + 1) * kWide + column + 1;
      expected[row * kFlowSide + column] = here[0];
      slope_u[row * kFlowSide + column] = (here[1] - here[-1]) / 2;
      slope_v[row * kFlowSide + column] = (here[kWide] - here[-kWide]) / 2;
    }
  }
  const float expected_norm = centre_window(expected);
  const float norm_u = centre_window(slope_u);
  const float norm_v = centre_window(slope_v);
  const float damping = kFlowDamping * (norm_u * norm_u + norm_v * norm_v);
  const float uu = norm_u * norm_u + damping;
  const float vv = norm_v * norm_v + damping;
  const float uv = dot(slope_u, slope_v, kFlowPixels);
  const float determinant = uu * vv - uv * uv;
  const float expected_u = dot(slope_u, expected, kFlowPixels);
  const float expected_v = dot(slope_v, expected, kFlowPixels);

  float u = warp[2] / scale;
  float v = warp[5] / scale;
  float grey[kFlowPixels];
  float norm = 1;
  for (int iteration = 0; iteration < kMaxSteps; ++iteration) {
    sample_window(target, u, v, grey);
    norm = centre_window(grey);
    float along[2];
    dots<float, 2>(grey, {slope_u, slope_v}, kFlowPixels, along);
    const float error_u = along[0] * expected_norm / norm - expected_u;
    const float error_v = along[1] * expected_norm / norm - expected_v;
    const float step_u = (vv * error_u - uv * error_v) / determinant;
    const float step_v = (uu * error_v - uv * error_u) / determinant;
    const float shift_px = std::max(std::abs(step_u), std::abs(step_v));
    const float fraction = 1 / std::max(shift_px / kMaxStepPx, 1.0F);
    u -= fraction * step_u;
    v -= fraction * step_v;
    if (!(shift_px > kFlowConvergedPx)) break;
  }
  if (dot(expected, grey, kFlowPixels) > kMinFlowCorrelation * norm * expected_norm) {
    warp[2] = u * scale;
    warp[5] = v * scale;
  }
}

}  // namespace spvio
