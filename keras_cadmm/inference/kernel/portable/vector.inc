/* Vectors of LANES floats. All that depends on the instruction set is in this file. */

/* The transform needs N >= 4 LANES, so a build for one small grid takes narrower vectors. */
#ifndef CADMM_GRID_SIZE
#define CADMM_GRID_SIZE 8192
#endif
#if defined(__AVX512F__) && CADMM_GRID_SIZE >= 64
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif

/* With 32 vector registers, long chains of steps can run two side by side. With 16 they would wait
 * for their own results, so there they are cut into short passes over the memory. */
#if LANES == 16 || defined(__aarch64__)
#define LONG_PASSES 1
#else
#define LONG_PASSES 0
#endif

#include <stddef.h>
#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif
#define PI 3.14159265358979323846

typedef float vec __attribute__((vector_size(4 * LANES), may_alias));
typedef float unaligned_vec __attribute__((vector_size(4 * LANES), may_alias, aligned(4)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), may_alias));

/* LANES complex numbers. Number i of an array is lane i % LANES of element i / LANES. */
typedef struct {
  vec re, im;
} cvec;
#define RE(array, i) (((float *)(array))[(unsigned)(i) + ((unsigned)(i) & -(unsigned)LANES)])
#define IM(array, i) ((&RE(array, i))[LANES])

/* Index lists that zip two vectors, or unzip them inside each group of four, or by groups. */
#if LANES == 16
#define LANE_NUMBERS 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
#define ZIP_LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define ZIP_HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#define EVEN_FLOATS 0, 2, 16, 18, 4, 6, 20, 22, 8, 10, 24, 26, 12, 14, 28, 30
#define ODD_FLOATS 1, 3, 17, 19, 5, 7, 21, 23, 9, 11, 25, 27, 13, 15, 29, 31
#define EVEN_GROUPS 0, 1, 2, 3, 8, 9, 10, 11, 16, 17, 18, 19, 24, 25, 26, 27
#define ODD_GROUPS 4, 5, 6, 7, 12, 13, 14, 15, 20, 21, 22, 23, 28, 29, 30, 31
#elif LANES == 8
#define LANE_NUMBERS 0, 1, 2, 3, 4, 5, 6, 7
#define ZIP_LOW 0, 8, 1, 9, 2, 10, 3, 11
#define ZIP_HIGH 4, 12, 5, 13, 6, 14, 7, 15
#define EVEN_FLOATS 0, 2, 8, 10, 4, 6, 12, 14
#define ODD_FLOATS 1, 3, 9, 11, 5, 7, 13, 15
#define EVEN_GROUPS 0, 1, 2, 3, 8, 9, 10, 11
#define ODD_GROUPS 4, 5, 6, 7, 12, 13, 14, 15
#else
#define LANE_NUMBERS 0, 1, 2, 3
#define ZIP_LOW 0, 4, 1, 5
#define ZIP_HIGH 2, 6, 3, 7
#define EVEN_FLOATS 0, 2, 4, 6
#define ODD_FLOATS 1, 3, 5, 7
#define EVEN_GROUPS 0, 1, 2, 3
#define ODD_GROUPS 4, 5, 6, 7
#endif

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif

INLINE int vectors_for(int count) { return (count + LANES - 1) / LANES; }
INLINE vec splat(float x) { return x - (vec){0}; }
INLINE ivec lane_numbers(void) { return (ivec){LANE_NUMBERS}; }
INLINE vec choose(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }

/* Unlike fminf and fmaxf, these compile to one instruction. */
INLINE float smaller(float a, float b) { return a < b ? a : b; }
INLINE float larger(float a, float b) { return a > b ? a : b; }

INLINE int within(int count, int most) { return count < 0 ? 0 : count > most ? most : count; }

/* NEWTON_STEPS bring the estimate of 1/sqrt(x) to 14 bits or better. `minimum` and `maximum` give b
 * if a is NaN. `bits_of` gives a bit for each lane of a comparison. */
#if LANES == 16
#define NEWTON_STEPS 0
INLINE vec rsqrt_estimate(vec x) { return _mm512_rsqrt14_ps(x); }
INLINE vec minimum(vec a, vec b) { return _mm512_min_ps(a, b); }
INLINE vec maximum(vec a, vec b) { return _mm512_max_ps(a, b); }
INLINE vec square_root(vec x) { return _mm512_sqrt_ps(x); }
INLINE vec nearest_integer(vec x) { return _mm512_roundscale_ps(x, 0); }
INLINE unsigned bits_of(ivec mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }
#elif LANES == 8
#define NEWTON_STEPS 1
INLINE vec rsqrt_estimate(vec x) { return _mm256_rsqrt_ps(x); }
INLINE vec minimum(vec a, vec b) { return _mm256_min_ps(a, b); }
INLINE vec maximum(vec a, vec b) { return _mm256_max_ps(a, b); }
INLINE vec square_root(vec x) { return _mm256_sqrt_ps(x); }
INLINE vec nearest_integer(vec x) { return _mm256_round_ps(x, 0); }
INLINE unsigned bits_of(ivec mask) { return _mm256_movemask_ps((vec)mask); }
#elif defined(__SSE2__)
#define NEWTON_STEPS 1
INLINE vec rsqrt_estimate(vec x) { return _mm_rsqrt_ps(x); }
INLINE vec minimum(vec a, vec b) { return _mm_min_ps(a, b); }
INLINE vec maximum(vec a, vec b) { return _mm_max_ps(a, b); }
INLINE vec square_root(vec x) { return _mm_sqrt_ps(x); }
INLINE vec nearest_integer(vec x) { return _mm_cvtepi32_ps(_mm_cvtps_epi32(x)); }
INLINE unsigned bits_of(ivec mask) { return _mm_movemask_ps((vec)mask); }
#elif defined(__aarch64__)
#define NEWTON_STEPS 1
INLINE vec rsqrt_estimate(vec x) { return (vec)vrsqrteq_f32((float32x4_t)x); }
INLINE vec minimum(vec a, vec b) { return (vec)vminnmq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE vec maximum(vec a, vec b) { return (vec)vmaxnmq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE vec square_root(vec x) { return (vec)vsqrtq_f32((float32x4_t)x); }
INLINE vec nearest_integer(vec x) { return (vec)vrndnq_f32((float32x4_t)x); }
INLINE unsigned bits_of(ivec mask) { return vaddvq_s32((int32x4_t)(mask & (ivec){1, 2, 4, 8})); }
#else
#define NEWTON_STEPS 2
INLINE vec rsqrt_estimate(vec x) { return (vec)(0x5f375a86 - ((ivec)x >> 1)); }
INLINE vec minimum(vec a, vec b) { return choose(a < b, a, b); }
INLINE vec maximum(vec a, vec b) { return choose(a > b, a, b); }
INLINE vec square_root(vec x) { return (vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
INLINE vec nearest_integer(vec x) {
  return (vec){rintf(x[0]), rintf(x[1]), rintf(x[2]), rintf(x[3])};
}
INLINE unsigned bits_of(ivec m) { return (m[0] & 1) | (m[1] & 2) | (m[2] & 4) | (m[3] & 8); }
#endif

/* a / sqrt(x) */
INLINE vec over_root(float a, vec x) {
  vec r = rsqrt_estimate(x);
  for (int i = 1; i < NEWTON_STEPS; i++) r *= 1.5f - 0.5f * x * r * r;
  return NEWTON_STEPS ? (3 - x * r * r) * (r * (a / 2)) : a * r;
}

INLINE vec reciprocal_sqrt(vec x) { return over_root(1, x); }

/* The i-th of some (real, imaginary) pairs, in every lane. */
INLINE cvec splat_pair(const float *pairs, size_t i) {
  return (cvec){splat(pairs[2 * i]), splat(pairs[2 * i + 1])};
}

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec subtract(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec scale(cvec a, vec s) { return (cvec){a.re * s, a.im * s}; }
INLINE vec power(cvec a) { return a.re * a.re + a.im * a.im; }
INLINE cvec multiply(cvec a, cvec b) {
  return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
/* a conj(b) */
INLINE cvec multiply_conj(cvec a, cvec b) {
  return (cvec){a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}
/* a - (re + j im) b */
INLINE cvec subtract_multiple(cvec a, float re, float im, cvec b) {
  return (cvec){a.re - re * b.re + im * b.im, a.im - re * b.im - im * b.re};
}

/* exp(j 2 pi turns), to 5e-7: Chebyshev polynomials at half the angle, then the double-angle rule.
 */
INLINE cvec phasor(vec turns) {
  vec x = turns - nearest_integer(turns), square = x * x;
  static const float odd[5] = {0.07721838f, -0.5980442f, 2.5500312f, -5.167707f, 3.1415925f};
  static const float even[5] = {0.21968961f, -1.3318765f, 4.058411f, -4.934793f, 0.99999994f};
  vec s = splat(odd[0]), c = splat(even[0]);
  UNROLL for (int i = 1; i < 5; i++) s = s * square + odd[i], c = c * square + even[i];
  s *= x;
  return (cvec){c * c - s * s, (s + s) * c};
}

#define UNZIP(a, b, indices) ((cvec){SHUFFLE(a.re, b.re, indices), SHUFFLE(a.im, b.im, indices)})

/* Transposes the 4 x 4 floats in each group of four vectors. Every shuffle is one instruction. */
INLINE void transpose_floats(cvec x[4]) {
  UNROLL for (int pass = 0; pass < 2; pass++) {
    cvec a = x[0], b = x[1], c = x[2], d = x[3];
    x[0] = UNZIP(a, b, EVEN_FLOATS);
    x[1] = UNZIP(c, d, EVEN_FLOATS);
    x[2] = UNZIP(a, b, ODD_FLOATS);
    x[3] = UNZIP(c, d, ODD_FLOATS);
  }
}

/* Transposes the groups of LANES / 4 vectors. */
INLINE void transpose_groups(cvec *x) {
  UNROLL for (int pass = 0; pass < LANES / 8; pass++) {
    cvec old[LANES / 4];
    UNROLL for (int i = 0; i < LANES / 4; i++) old[i] = x[i];
    UNROLL for (int i = 0; i < LANES / 8; i++) {
      x[i] = UNZIP(old[2 * i], old[2 * i + 1], EVEN_GROUPS);
      x[i + LANES / 8] = UNZIP(old[2 * i], old[2 * i + 1], ODD_GROUPS);
    }
  }
}

/* Transposes LANES vectors. */
INLINE void transpose(cvec *x) {
  UNROLL for (int i = 0; i < LANES; i += 4) transpose_floats(x + i);
  UNROLL for (int j = 0; j < 4; j++) {
    cvec y[LANES / 4];
    UNROLL for (int g = 0; g < LANES / 4; g++) y[g] = x[4 * g + j];
    transpose_groups(y);
    UNROLL for (int g = 0; g < LANES / 4; g++) x[4 * g + j] = y[g];
  }
}

INLINE vec fold_floats(vec a, vec b) {
  return SHUFFLE(a, b, EVEN_FLOATS) + SHUFFLE(a, b, ODD_FLOATS);
}
INLINE vec fold_groups(vec a, vec b) {
  return SHUFFLE(a, b, EVEN_GROUPS) + SHUFFLE(a, b, ODD_GROUPS);
}

/* Lane i of the result is the sum of the lanes of v[i]. */
INLINE vec sum_each_real(const vec v[LANES]) {
  vec t[LANES / 4];
  UNROLL for (int i = 0; i < LANES / 4; i++)
    t[i] =
        fold_floats(fold_floats(v[4 * i], v[4 * i + 1]), fold_floats(v[4 * i + 2], v[4 * i + 3]));
#if LANES == 16
  return fold_groups(fold_groups(t[0], t[1]), fold_groups(t[2], t[3]));
#elif LANES == 8
  return fold_groups(t[0], t[1]);
#else
  return t[0];
#endif
}

INLINE cvec sum_each(const cvec x[LANES]) {
  vec re[LANES], im[LANES];
  UNROLL for (int i = 0; i < LANES; i++) re[i] = x[i].re, im[i] = x[i].im;
  return (cvec){sum_each_real(re), sum_each_real(im)};
}

/* In every lane. */
INLINE vec largest_lane(vec v) {
  UNROLL for (int pass = 0; pass < 2; pass++)
    v = maximum(SHUFFLE(v, v, EVEN_FLOATS), SHUFFLE(v, v, ODD_FLOATS));
  UNROLL for (int pass = 0; pass < LANES / 8; pass++)
    v = maximum(SHUFFLE(v, v, EVEN_GROUPS), SHUFFLE(v, v, ODD_GROUPS));
  return v;
}

INLINE float sum_lanes(vec v) {
  UNROLL for (int pass = 0; pass < 2; pass++) v = fold_floats(v, v);
  UNROLL for (int pass = 0; pass < LANES / 8; pass++) v = fold_groups(v, v);
  return v[0];
}
