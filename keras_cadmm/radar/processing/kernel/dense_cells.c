/* Every cell of a range-Doppler map that holds an echo of its own.
 *
 * The Doppler window repeats an echo in the rows beside it, with the same pattern across the
 * channels. Such a cell is not listed, and its power counts for the cell that it repeats.
 */

#include <stdlib.h>
#include <string.h>

#include "cells.h"

enum { ABOVE = 1, COUNTED };

typedef int64_t two_words __attribute__((vector_size(16)));

typedef struct {
  cell_map map;
  int32_t reach;      /* the length of `skirt` */
  float threshold;    /* over the noise */
  float most_other;   /* the share of a repeating cell's power that may have another pattern */
  float unit;         /* multiplies what is `gathered` */
  const float *skirt; /* the most power so many bins from a peak, over the peak's */
  const float *noise; /* [samples], of all channels together */
  /* Both have room for every cell of the map. The cells come by range. */
  placed_cell *cells;
  float *gathered; /* all the power that counts for the cell, less its noise, over the cell's own */
} dense_job;

static float power_at(const dense_job *job, int row, int bin) {
  return job->map.power[(size_t)row * job->map.samples + bin];
}

/* `marks` is [samples][chirps]. Few cells are above the threshold, so four are tried at once. */
static void mark_above(const dense_job *job, uint8_t *marks) {
  int chirps = job->map.chirps, samples = job->map.samples;
  memset(marks, 0, (size_t)chirps * samples + sizeof(uint64_t));
  for (int row = 0; row < chirps; row++) {
    const float *power = job->map.power + (size_t)row * samples;
    for (int first = 0; first < samples; first += 4) {
      if (first + 4 <= samples) {
        two_words is_above =
            (two_words)(*(const four_floats *)(power + first) >
                        job->threshold * *(const four_floats *)(job->noise + first));
        if (!(is_above[0] | is_above[1])) continue;
      }
      for (int bin = first; bin < first + 4 && bin < samples; bin++)
        marks[(size_t)bin * chirps + row] = ABOVE * (power[bin] > job->threshold * job->noise[bin]);
    }
  }
}

static int rows_above(const uint8_t *marks, int chirps, int32_t *rows) {
  int count = 0;
  for (int first = 0; first < chirps; first += sizeof(uint64_t)) {
    uint64_t some;
    memcpy(&some, marks + first, sizeof some);
    for (int row = first; some && row < first + (int)sizeof some && row < chirps; row++)
      rows[count] = row, count += marks[row] == ABOVE;
  }
  return count;
}

static int repeats(const dense_job *job, int row, int stronger, int bin) {
  const float *a = values_in(&job->map, row, bin);
  const float *b = values_in(&job->map, stronger, bin);
  double re = 0, im = 0, own = power_at(job, row, bin);
  size_t step = 2 * (size_t)job->map.plane;
  for (int m = 0; m < job->map.channels; m++, a += step, b += step) {
    re += a[0] * b[0] + a[1] * b[1];
    im += a[1] * b[0] - a[0] * b[1];
  }
  double other = own - (re * re + im * im) / power_at(job, stronger, bin);
  return other < job->most_other * own + job->threshold * job->noise[bin];
}

/* The row that a cell repeats, or its own. Noise makes peaks of the far skirts of the `top` row. */
static int source_of(const dense_job *job, int row, int bin, int top) {
  int before = wrapped(row - 1, job->map.chirps), after = wrapped(row + 1, job->map.chirps);
  int stronger = power_at(job, before, bin) > power_at(job, after, bin) ? before : after;
  float own = power_at(job, row, bin);
  if (power_at(job, stronger, bin) > own && repeats(job, row, stronger, bin)) return stronger;
  int apart = abs(row - top);
  apart = 2 * apart > job->map.chirps ? job->map.chirps - apart : apart;
  int is_under =
      apart > 2 && apart < job->reach && own < job->skirt[apart] * power_at(job, top, bin);
  return is_under && repeats(job, row, top, bin) ? top : row;
}

/* A cell's power without noise, and that of its neighbours under the threshold, which hold much of
 * a weak echo. Each of those counts only once. */
static float power_around(const dense_job *job, int row, int bin, uint8_t *marks) {
  float own = power_at(job, row, bin) - job->noise[bin], around = 0;
  int rows[3] = {wrapped(row - 1, job->map.chirps), row, wrapped(row + 1, job->map.chirps)};
  for (int step = -1; step <= 1; step++) {
    int b = wrapped(bin + step, job->map.samples);
    for (int i = 0; i < 3; i++) {
      uint8_t *mark = marks + (size_t)b * job->map.chirps + rows[i];
      if (*mark) continue;
      *mark = COUNTED;
      around += power_at(job, rows[i], b) - job->noise[b];
    }
  }
  return (own > 0 ? own : 0) + (around > 0 ? around : 0);
}

/* The bins to the peak, along the axis of this step. */
static float offset_along(const dense_job *job, int row, int bin, int down, int across) {
  float size[3];
  for (int i = -1; i <= 1; i++) {
    float power = power_in(&job->map, row + i * down, bin + i * across);
    size[i + 1] = power > job->noise[bin] ? sqrtf(power - job->noise[bin]) : 0;
  }
  return (float)peak_offset(size[0], size[1], size[2]);
}

/* Returns the number of cells, or -1 if memory ran out. */
EXPORT int cadmm_dense_cells(const dense_job *job) {
  int chirps = job->map.chirps, count = 0;
  size_t room = (size_t)chirps * job->map.samples;
  /* For one range bin: the rows above the threshold, the row that each repeats, and its power. */
  int32_t *rows = malloc(3 * chirps * sizeof(int32_t) + room + sizeof(uint64_t));
  if (!rows) return -1;
  int32_t *source = rows + chirps;
  float *total = (float *)(source + chirps);
  uint8_t *marks = (uint8_t *)(total + chirps);
  mark_above(job, marks);
  for (int bin = 0; bin < job->map.samples; bin++) {
    int above = rows_above(marks + (size_t)bin * chirps, chirps, rows);
    int top = above ? rows[0] : 0;
    for (int i = 1; i < above; i++)
      top = power_at(job, rows[i], bin) > power_at(job, top, bin) ? rows[i] : top;
    for (int i = 0; i < above; i++) {
      source[rows[i]] = source_of(job, rows[i], bin, top);
      total[rows[i]] = 0;
    }
    for (int i = 0; i < above; i++) {
      int row = rows[i];
      while (source[row] != row) row = source[row];
      total[row] += power_around(job, rows[i], bin, marks);
    }
    for (int i = 0; i < above; i++) {
      int row = rows[i];
      if (source[row] != row) continue;
      float doppler = offset_along(job, row, bin, 1, 0);
      doppler = doppler < -0.5f ? -0.5f : doppler > 0.5f ? 0.5f : doppler;
      job->cells[count] = (placed_cell){row, bin, {doppler, offset_along(job, row, bin, 0, 1)}};
      job->gathered[count++] = job->unit * total[row] / power_at(job, row, bin);
    }
  }
  free(rows);
  return count;
}

/* Fills the table with the cells that were found. */
EXPORT int cadmm_take_cells(const dense_job *job, const cell_table *out) {
  for (int i = 0; i < out->count; i++) put_cell(&job->map, job->cells[i], out, i);
  return 0;
}
