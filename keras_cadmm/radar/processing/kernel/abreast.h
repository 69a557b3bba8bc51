/* A circulant network on many snapshots side by side, one in each lane of a vector. */

#include <stddef.h>
#include <stdint.h>

#define ABREAST_MOST_LANES 16
#define ABREAST_ALIGNMENT 64
#define ABREAST_NEIGHBOURS 3
/* Four complex arrays and two real ones over the grid, and the snapshots. */
#define ABREAST_SCRATCH_BYTES(M, N, lanes) \
  ((10 * (size_t)(N) + 4 * ABREAST_NEIGHBOURS + 2 * (size_t)(M)) * (lanes) * sizeof(float))

/* The FFT is by decimation in frequency, over the flattened grid. Pass p splits runs of
 * radices[p] x parts[p] bins. The last has a radix of 4. A slot is a place in the
 * FFT's output. */
typedef struct {
  int32_t channels, bins, layers, passes;
  const int32_t *radices, *parts; /* [passes] */
  const float *twiddles;          /* [part][radix - 1][2] for each pass in turn */
  const int32_t *slots;           /* [channels], where each lands in the FFT of A^H y */
  const float *factors;           /* [channels], and with what factor */
  const float *resolvents;        /* [layers][bins][2] by slot, with the relaxation and 1 / N */
  const float *rho, *beta, *neighbour_weights, *steps; /* as in cadmm_model */
} abreast_network;

/* Calibrated cells, before they are aligned. */
typedef struct {
  int32_t count, conjugate;
  const float *snapshots; /* [count][channels][2] */
  const float *doppler;   /* [count], in cycles a loop */
  const float *turn;      /* [channels], when each is sampled, as a share of the loop */
} abreast_cells;

/* Runs the cells from `first` on. Writes each one's mean power, and returns
 * the magnitudes [bins][lanes] of their spectra, which lie in the aligned scratch. */
typedef const float *abreast_function(const abreast_network *, const abreast_cells *, int first,
                                      void *scratch, float *powers);
