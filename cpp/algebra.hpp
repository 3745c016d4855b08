// The little linear algebra that the kernels need. Matrices are stored row by row.
#pragma once

#include <cmath>
#include <cstring>

// On x86-64 with glibc, a second copy for AVX2 is chosen at load time. Sums run in a fixed order and products
// are never fused, so both copies give the same bits.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define SPVIO_VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define SPVIO_VECTORISED
#endif

#define SPVIO_INLINE inline __attribute__((always_inline))

namespace spvio {

// sums[k] = Σ a[i] · rows[k][i]. The partial sums are GCC's and Clang's generic vectors, which fix the order
// of the additions whatever the processor's own vectors are.
template <typename T, int kCount>
SPVIO_INLINE void dots(const T* a, const T* const (&rows)[kCount], int size, T (&sums)[kCount]) {
  using Lanes __attribute__((vector_size(32))) = T;
  constexpr int kLanes = 32 / sizeof(T);
  Lanes partial[kCount] = {};
  int i = 0;
  for (; i + kLanes <= size; i += kLanes) {
    Lanes left;
    std::memcpy(&left, a + i, sizeof left);
    for (int k = 0; k < kCount; ++k) {
      Lanes right;
      std::memcpy(&right, rows[k] + i, sizeof right);
      partial[k] += left * right;
    }
  }
  for (int k = 0; k < kCount; ++k) {
    T total = 0;
    for (int lane = 0; lane < kLanes / 2; ++lane) total += partial[k][lane] + partial[k][lane + kLanes / 2];
    for (int rest = i; rest < size; ++rest) total += a[rest] * rows[k][rest];
    sums[k] = total;
  }
}

template <typename T>
SPVIO_INLINE T dot(const T* a, const T* b, int size) {
  T sums[1];
  dots<T, 1>(a, {b}, size, sums);
  return sums[0];
}

template <typename T>
SPVIO_INLINE void add_scaled(T* __restrict sum, T factor, const T* term, int size) {
  for (int i = 0; i < size; ++i) sum[i] += factor * term[i];
}

// Overwrites the lower triangle of A with L, where A = L Lᵀ. NaN marks a matrix that is not positive
// definite.
SPVIO_INLINE void cholesky(double* A, int size) {
  for (int i = 0; i < size; ++i) {
    double* row = A + i * size;
    for (int j = 0; j < i; ++j) row[j] = (row[j] - dot(row, A + j * size, j)) / A[j * size + j];
    row[i] = std::sqrt(row[i] - dot(row, row, i));
  }
}

// x ← L⁻¹ x
SPVIO_INLINE void solve_lower(const double* L, int size, double* x) {
  for (int i = 0; i < size; ++i) x[i] = (x[i] - dot(L + i * size, x, i)) / L[i * size + i];
}

// x ← L⁻ᵀ x
SPVIO_INLINE void solve_upper(const double* L, int size, double* x) {
  for (int i = size - 1; i >= 0; --i) {
    x[i] /= L[i * size + i];
    add_scaled(x, -x[i], L + i * size, i);
  }
}

}  // namespace spvio
