// Corners, patch templates, their alignment, and optical flow. The twins are in spvio_ros/frontend/.
#pragma once

#include <cstdint>
#include <vector>

namespace spvio {

struct Image {
  const std::uint8_t* grey;  // row by row
  int width;                 // at least 2, as is the height
  int height;
};

constexpr int kTemplateRows = 7;  // six for the warp's step, and one for the gain
constexpr int kMaxRadiusPx = 15;
constexpr int kMaxPatchPixels = (2 * kMaxRadiusPx + 3) * (2 * kMaxRadiusPx + 3);  // with a rim

// The pixels of a square patch, row by row: their offsets from its centre, and their weights.
struct PatchGrid {
  explicit PatchGrid(int side_px);

  float radius;
  int side;
  int size;
  float u[kMaxPatchPixels];
  float v[kMaxPatchPixels];
  float weight[kMaxPatchPixels];
};

struct PatchQuality {
  float contrast_grey;
  float sharpness;
};

// Writes the template (kTemplateRows, grid.size) of the patch around `pixel`. `rimmed` is one pixel wider.
PatchQuality cut_patch(const Image& image, const PatchGrid& grid, const PatchGrid& rimmed, const float* pixel,
                       float* out);

// Refines `warp` (2, 3) in place, and returns the correlation.
float align_patch(const Image& image, const PatchGrid& grid, const float* patch_template, float* warp);

// Moves the centre of `warp` (2, 3), which maps offsets from `pixel` in the source into the target, by
// Lucas-Kanade steps. `pixel` and `warp` are in units of 1 / `scale` of these images' pixels.
void flow_patch(const Image& source, const Image& target, float scale, const float* pixel, float* warp);

// u and v of each corner, the strongest first. The mask has the image's size.
std::vector<float> find_corners(const Image& image, const Image& mask, float min_quality, int spacing_px);

}  // namespace spvio
