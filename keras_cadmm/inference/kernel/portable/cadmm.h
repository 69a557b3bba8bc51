/* Directions of targets from one snapshot of an antenna array: CADMM-Net, then an off-grid fit.
 *
 * C11 with the vector types of GCC and Clang. It needs only libm, never allocates and keeps no
 * global state. Complex numbers are (real, imaginary) pairs of floats.
 */
#ifndef CADMM_H
#define CADMM_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CADMM_MAX_TARGETS 16
#define CADMM_MAX_EFFORT 32

/* An export gives its model's shape here. */

/* The sources are compiled for linear arrays, or for planar ones. */
#ifndef CADMM_AXES
#define CADMM_AXES 1
#endif

/* The memory for M channels, N bins, L layers and K targets, at any alignment, and for any vectors
 * that this kind of processor may have. */
#if defined(__x86_64__) || defined(__i386__)
#define CADMM_VECTOR_BYTES 64
#else
#define CADMM_VECTOR_BYTES 16
#endif
#define CADMM_PLAN_BYTES(M, N, L) (4096 + 52 * (size_t)(M) + (16 + 8 * (size_t)(L)) * (N))
#define CADMM_SCRATCH_BYTES(M, N, K) \
  (16384 + 6144 * CADMM_AXES + 40 * (size_t)(N) + 8 * ((size_t)(K) + 3) * ((M) + 15) + \
   CADMM_VECTOR_BYTES * (256 + 160 * CADMM_AXES + \
                         (4 + 2 * CADMM_AXES * (CADMM_AXES + 4)) * (size_t)(K) * ((K) + 2)))

typedef struct {
  int32_t channels;         /* M */
  int32_t grid_size;        /* N, a power of two from 32 to 8192; or Nx Nz, up to 65536 */
  int32_t layers;           /* L. With 0 the fit starts from nothing, which is NOMP. */
  int32_t max_targets;      /* K */
  int32_t normalize;        /* whether cadmm_spectrum scales to unit power and back */
  int32_t conjugate;        /* whether the data have the opposite sign convention */
  float spacing;            /* in wavelengths */
  const int32_t *positions; /* [M], or [M][2] as (x, z) */
  const float *correction;  /* [M][2], multiplies each channel; or NULL */
  const float *gains;       /* [L][N][2], the eigenvalues of rho (W + rho I)^-1 in FFT order.
                             * They are the layers', and have nothing to do with the channels. */
  const float *rho;         /* [L] */
  const float *beta;        /* [L + 1] */
  const float *neighbour_weights; /* [L + 1][4] in RADMM-Net, else NULL */
  const float *steps;             /* [L][2], its relaxation and momentum; else NULL */
  /* Only for a planar array, whose grid is [Nx][Nz]: */
  int32_t grid_size_z;  /* Nz. Both are powers of two from 16. */
  float spacing_z;
  const int32_t
      *basis; /* [2][2]: (a, 0) and (b, c), the coarsest steps that reach every position */
} cadmm_model;

typedef struct {
  /* [K + 1] thresholds for a false-alarm rate. Entry 0 serves when the noise variance is given,
   * entry k for the k-th target when it is not. */
  const float *thresholds;
  int32_t count;        /* the number of targets, or -1 if unknown */
  float noise_variance; /* of one channel, in the input's units squared, or 0 if unknown */
} cadmm_options;

/* More that may be known of a snapshot. All zero says nothing. */
typedef struct {
  int32_t min_count; /* the fewest targets to report: 1 for a cell that a detector has found */
  float
      array_error; /* the share of a lone echo's power that the array's errors leave unexplained */
  int32_t effort;  /* the most fits that the wider search keeps, up to CADMM_MAX_EFFORT; 0: none */
} cadmm_policy;

typedef struct {
  int32_t valid; /* 0 if the snapshot held NaN or Inf */
  int32_t count;
  float noise_variance;
  float unexplained;                  /* the share of the energy that the targets leave */
  float angle_deg[CADMM_MAX_TARGETS]; /* strongest first; entries from `count` on are 0 */
  float angle_std_deg[CADMM_MAX_TARGETS];
  float amplitude[CADMM_MAX_TARGETS][2];
  int32_t saturated; /* 1 if more is there than this array can resolve */
  float elevation_deg[CADMM_MAX_TARGETS]; /* on a planar array, where angle_deg is the azimuth */
  float elevation_std_deg[CADMM_MAX_TARGETS];
} cadmm_targets;

/* Tables made from a model. It is only read afterwards, so threads may share it. */
typedef struct cadmm_plan cadmm_plan;

/* Builds a plan in `memory`, which like the model's arrays must outlive it. Returns NULL if
 * `bytes` is under CADMM_PLAN_BYTES, or if this build cannot run the model. */
const cadmm_plan *cadmm_prepare(const cadmm_model *model, void *memory, size_t bytes);

/* `iq` is [M][2] and `spectrum` [N][2]. Each thread needs its own CADMM_SCRATCH_BYTES. */
void cadmm_spectrum(const cadmm_plan *plan, void *scratch, const float *iq, float *spectrum);
void cadmm_estimate(const cadmm_plan *plan, void *scratch, const float *iq,
                    const cadmm_options *options, cadmm_targets *targets);

/* The same, with `policy` in place of CADMM_POLICY. */
void cadmm_estimate_with(const cadmm_plan *plan, void *scratch, const float *iq,
                         const cadmm_options *options, const cadmm_policy *policy,
                         cadmm_targets *targets);

/* An export declares its model here. */

#ifndef CADMM_POLICY
#define CADMM_POLICY {0, 0, 0}
#endif

#ifdef __cplusplus
}
#endif
#endif
