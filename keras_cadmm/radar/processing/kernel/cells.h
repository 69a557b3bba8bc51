/* A range-Doppler map, and a list of its cells, as the radar's stages share them. A map is
 * [chirps][samples] with zero speed in its middle row, and both of its axes wrap. */

#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "host/host.h"

#define TURN_RADIANS 6.283185307179586
/* So that noise does not flip a target that is right on the first Doppler bin. */
#define END_BINS 0.05

/* `RangeDopplerMap` of ../maps.py. */
typedef struct {
  int32_t chirps, samples;
  int32_t channels;  /* that count in the power. The cube may have more. */
  int32_t plane;     /* the length of one channel of the cube */
  int32_t skipped;   /* the row of zero speed if what stands still is taken out, and else -1 */
  double noise_unit; /* a cell's noise is this times the exponential of its mean */
  const float *power, *means;
  const float *cube;          /* [channels][plane][2] */
  const int32_t *cube_places; /* [chirps][samples], where each cell is in a plane */
} cell_map;

/* `Echoes` of ../echoes.py. Each array has one entry for each cell. */
typedef struct {
  int32_t count, channels, chirps;
  float *snapshots; /* [channels][2] each */
  double *noise, *extra_noise, *fine_range_bin, *doppler;
  int64_t *range_bin, *doppler_bin;
} cell_table;

/* `spread_table` of ../windows.py. */
typedef struct {
  int32_t length, steps, steps_a_bin;
  const float *values; /* [steps][2 * length] */
} spread_table;

/* A cell of a map, and the bins from it to its target along Doppler and along the range. */
typedef struct {
  int32_t row, bin;
  double offsets[2];
} placed_cell;

static inline size_t cell_at(const cell_map *map, int row, int bin) {
  return (size_t)wrapped(row, map->chirps) * map->samples + wrapped(bin, map->samples);
}

static inline float power_in(const cell_map *map, int row, int bin) {
  return map->power[cell_at(map, row, bin)];
}

/* Of all channels together. */
static inline double noise_in(const cell_map *map, int row, int bin) {
  return map->noise_unit * expf(map->means[cell_at(map, row, bin)]);
}

/* The first channel of a cell. The others follow at steps of 2 * plane floats. */
static inline const float *values_in(const cell_map *map, int row, int bin) {
  return map->cube + 2 * (size_t)map->cube_places[cell_at(map, row, bin)];
}

/* The row of a Doppler bin, which may have been unfolded. */
static inline int row_of(int64_t doppler_bin, int chirps) {
  int row = ((int)doppler_bin + chirps / 2) % chirps;
  return row < 0 ? row + chirps : row;
}

static inline float *snapshot_of(const cell_table *cells, size_t i) {
  return cells->snapshots + 2 * i * cells->channels;
}

/* The mean power of a channel. */
static inline double power_of(const cell_table *cells, size_t i) {
  const float *parts = snapshot_of(cells, i);
  double sum = 0;
  for (int k = 0; k < 2 * cells->channels; k++) sum += (double)parts[k] * parts[k];
  return sum / cells->channels;
}

/* The bins from a cell to its target, which may be across the end of the Doppler axis. */
static inline double doppler_offset_of(const cell_table *cells, size_t i) {
  double offset = cells->doppler[i] * cells->chirps - cells->doppler_bin[i];
  return 2 * offset > cells->chirps ? offset - cells->chirps : offset;
}

static inline double range_offset_of(const cell_table *cells, size_t i) {
  return cells->fine_range_bin[i] - cells->range_bin[i];
}

/* Writes a cell of the map as entry i, as `RangeDopplerMap.echoes` does. */
static inline void put_cell(const cell_map *map, placed_cell cell, const cell_table *out,
                            size_t i) {
  const float *values = values_in(map, cell.row, cell.bin);
  float *snapshot = snapshot_of(out, i);
  for (int m = 0; m < out->channels; m++, values += 2 * (size_t)map->plane)
    snapshot[2 * m] = values[0], snapshot[2 * m + 1] = values[1];
  out->noise[i] = noise_in(map, cell.row, cell.bin) / map->channels;
  out->extra_noise[i] = 0;
  out->range_bin[i] = cell.bin;
  out->doppler_bin[i] = cell.row - map->chirps / 2;
  out->fine_range_bin[i] = cell.bin + cell.offsets[1];
  double doppler = (out->doppler_bin[i] + cell.offsets[0]) / map->chirps;
  /* The first row also holds the fastest targets that move away. */
  out->doppler[i] = doppler + (doppler < -0.5 - END_BINS / map->chirps);
}

/* The next three are as in ../windows.py. */

static inline double peak_offset(double left, double peak, double right) {
  return 2 * (right - left) / (left + 2 * peak + right + 1e-300);
}

static inline double hann_response(double bins) {
  double size = fabs(bins) + 1e-9;
  size += size == 1 ? 1e-9 : 0;
  return sin(TURN_RADIANS / 2 * size) / (TURN_RADIANS / 2 * size * (1 - size) * (1 + size));
}

/* `largest_spread` of a tone so many bins from this place, for each place on the axis. */
static inline const float *spread_from(const spread_table *table, int place, double offset) {
  double step = offset * table->steps_a_bin + table->steps / 2.0;
  int row = step > 0 ? step < table->steps ? (int)step : table->steps - 1 : 0;
  return table->values + (size_t)row * 2 * table->length + table->length - place;
}

/* In cells.c: those of the flat indices `above` that no neighbour exceeds, and their number. */
EXPORT size_t cadmm_peaks_among(const float *power, int chirps, int samples, int skipped,
                                const int64_t *above, size_t cells, int64_t *peaks);
