/* The noise floor of a range-Doppler map. Rows of scratch are padded to whole vectors. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "portable/vector.inc"
#include "frame.h"

#define AT(pointer) (*(unaligned_vec *)(pointer))

/* To 1e-6: with x = 2^e m and m within a factor of sqrt(2) of 1, log m = 2 atanh((m-1) / (m+1)). */
INLINE vec logarithm(vec x) {
  ivec exponent = ((ivec)x - 0x3f3504f3) >> 23;
  vec m = (vec)((ivec)x - exponent * (1 << 23)), t = (m - 1) / (m + 1), square = t * t;
  vec series = ((square * (2 / 7.f) + 0.4f) * square + 2 / 3.f) * square + 2;
  return __builtin_convertvector(exponent, vec) * 0.69314718f + series * t;
}

int floor_levels(const floor_job *job) {
  int chirps = job->chirps, samples = job->samples, reach = job->guard + job->depth;
  size_t cells = (size_t)chirps * samples, padded = samples + 2 * reach + 2 * LANES, i = 0;
  /* The sums over the rows, wrapped around by `reach`; then their sums along the range. */
  float *wrapped = calloc(2 * padded, sizeof(float));
  if (!wrapped) return 0;
  float *column = wrapped + reach, *box = wrapped + padded;
  for (; i + LANES <= cells; i += LANES)
    AT(job->level + i) = logarithm(AT(job->power + i) * job->scale + job->least);
  for (; i < cells; i++) job->level[i] = logarithm(splat(job->power[i] * job->scale + job->least))[0];

  float share = 1.f / (job->height * job->depth);
  for (int row = 1 - job->height, k; row < chirps; row++) {
    int first = row - job->height / 2 + 2 * chirps;
    const float *enters = job->level + (size_t)((first + job->height - 1) % chirps) * samples;
    const float *leaves = job->level + (size_t)((first - 1) % chirps) * samples;
    float is_full = row > 0;
    for (k = 0; k + LANES <= samples; k += LANES)
      AT(column + k) += AT(enters + k) - is_full * AT(leaves + k);
    for (; k < samples; k++) column[k] += enters[k] - is_full * leaves[k];
    if (row < 0) continue;
    memcpy(wrapped, column + samples - reach, reach * sizeof(float));
    memcpy(column + samples, column, reach * sizeof(float));
    int apart = reach + job->guard + 1;
    for (k = 0; k < samples + apart; k += LANES) {
      vec sum = {0};
      for (int d = 0; d < job->depth; d++) sum += AT(wrapped + k + d);
      AT(box + k) = sum * -share;
    }
    float *out = job->means + (size_t)row * samples;
    for (k = 0; k + LANES <= samples; k += LANES)
      AT(out + k) = -minimum(AT(box + k), AT(box + k + apart));
    for (; k < samples; k++) out[k] = -smaller(box[k], box[k + apart]);
  }
  free(wrapped);
  return 1;
}
