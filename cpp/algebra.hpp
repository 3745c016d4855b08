// The little linear algebra that the kernels need. Matrices are stored row by row.
#pragma once

#include <cmath>

// On x86-64 with glibc, a second copy for AVX2 is chosen at load time. Sums run in a fixed order and products
// are never fused, so both copies give the same bits.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define SPVIO_VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define SPVIO_VECTORISED
#endif

#ifdef __GNUC__
#define SPVIO_INLINE inline __attribute__((always_inline))
#else
#define SPVIO_INLINE inline
#endif

namespace spvio {

// Σ term(i). Separate partial sums let the compiler use vector registers without reordering any addition.
template <typename T, typename Term>
SPVIO_INLINE T sum_of(int size, Term term) {
  constexpr int kLanes = 32 / sizeof(T);
  T sums[kLanes] = {};
  int i = 0;
  for (; i + kLanes <= size; i += kLanes) {
#pragma GCC unroll 1
    for (int lane = 0; lane < kLanes; ++lane) sums[lane] += term(i + lane);
  }
  T total = 0;
  for (; i < size; ++i) total += term(i);
  for (int lane = 0; lane < kLanes / 2; ++lane) sums[lane] += sums[lane + kLanes / 2];
  for (int lane = 0; lane < kLanes / 2; ++lane) total += sums[lane];
  return total;
}

template <typename T>
SPVIO_INLINE T sum(const T* values, int size) {
  return sum_of<T>(size, [values](int i) { return values[i]; });
}

template <typename T>
SPVIO_INLINE T dot(const T* a, const T* b, int size) {
  return sum_of<T>(size, [a, b](int i) { return a[i] * b[i]; });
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
