/* The targets of a list of cells, for the stages that follow the fit. */

#include "cells.h"

#define MOST_TARGETS 16 /* of a cell, as in cadmm.h */
#define RADIANS_A_DEGREE (TURN_RADIANS / 360)

/* `Targets` of inference/targets.py. The last five are [cells][slots], strongest first. */
typedef struct {
  int32_t slots;
  int32_t *count;           /* [cells] */
  const uint8_t *saturated; /* [cells] */
  float *amplitude;         /* [2] each */
  float *angle_deg, *angle_std_deg;
  float *elevation_deg, *elevation_std_deg; /* or NULL */
} target_table;

static inline double size_of(const target_table *targets, size_t cell, int slot) {
  const float *amplitude = targets->amplitude + 2 * (cell * targets->slots + slot);
  return sqrt((double)amplitude[0] * amplitude[0] + (double)amplitude[1] * amplitude[1]);
}

/* The sines across and up of a target's direction, moved inwards by so many of its deviations. */
static inline void find_sines(const target_table *targets, size_t cell, int slot, float deviations,
                              double sines[2]) {
  size_t at = cell * targets->slots + slot;
  float azimuth = targets->angle_deg[at], elevation = 0;
  if (deviations) azimuth -= copysignf(deviations * targets->angle_std_deg[at], azimuth);
  if (targets->elevation_deg) elevation = targets->elevation_deg[at];
  if (targets->elevation_deg && deviations)
    elevation -= copysignf(deviations * targets->elevation_std_deg[at], elevation);
  sines[0] = sin(azimuth * RADIANS_A_DEGREE) * cos(elevation * RADIANS_A_DEGREE);
  sines[1] = sin(elevation * RADIANS_A_DEGREE);
}
