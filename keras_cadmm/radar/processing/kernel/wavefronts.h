/* The jobs that make a plane wave of a cell's target: flattening the wavefront of a near one, as in
 * ../near_field.py, and taking the shadow of a stronger echo out, as in ../cleaners/shadows.py. */

#pragma once

#include "cells.h"
#include "waves.h"

/* `Antennas` of ../near_field.py, which also has the values of the limits. */
typedef struct {
  int32_t count, most_rounds;
  float bin_wavelengths, settled_radians, farthest_bins;
  const float *places;       /* [count][2], the different ones' x and z in wavelengths */
  const int32_t *of_channel; /* [2][channels], the index of each one's TX, and of its RX antenna */
} antenna_table;

/* The cells are calibrated. Their snapshots are written to `out`, flattened. */
typedef struct {
  cell_table cells;
  const beam_tables *tables;
  const antenna_table *antennas;
  float *out;
} flatten_job;

/* What makes plane waves of the cells of a radar that unfolds no speed. */
typedef struct {
  const beam_tables *tables;
  const antenna_table *antennas; /* or NULL */
  const float *inverse_gains;    /* [channels][2], or NULL */
} cell_correction;

/* ../cleaners/shadows.py has the values. */
typedef struct {
  int32_t most_rounds;
  float least_outside, settled, most_residual;
} shadow_limits;

/* The cells are as they were recorded. Where what one holds outside its shadows is a wave, its
 * snapshot and its extra noise are changed in place. */
typedef struct {
  cell_table cells;
  cell_correction correction;
  shadow_limits limits;
  int32_t shadow_count;       /* of each cell */
  const float *shadows;       /* [shadow_count][count][channels][2] */
  const float *most_residual; /* [count] in place of that limit, or NULL */
  uint8_t *is_wave;           /* [count] */
} separate_job;

/* Both return -1 if memory ran out, and else 0. */
typedef int flatten_function(const flatten_job *job);
typedef int separate_function(const separate_job *job);

EXPORT int cadmm_separate(const separate_job *job, int variant);
