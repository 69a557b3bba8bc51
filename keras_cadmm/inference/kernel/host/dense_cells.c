/* Every cell of a range-Doppler map that holds an echo of its own.
 *
 * The Doppler window repeats an echo in the rows beside it, with the same pattern across the
 * channels. Such a cell is not listed, and its power counts for the cell that it repeats.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "host.h"

typedef struct {
  int32_t chirps, samples, channels, plane;
  float threshold;  /* over the noise */
  float most_other; /* the share of a repeating cell's power that may have another pattern */
  const float *power; /* [chirps][samples] */
  const float *noise; /* [samples], of all channels together */
  const float *cube;  /* [channels][plane][2] */
  const int32_t *cube_rows, *cube_bins;
  /* Both have room for every cell in each of their rows. The cells come by range. */
  int64_t *places; /* [2]: the row and the bin */
  float *values;   /* [3]: the offsets to the peak along Doppler and the range, and all the power
                    * that counts for the cell, less its noise, over the cell's own */
} dense_job;

static int wrapped(int i, int length) { return i < 0 ? i + length : i >= length ? i - length : i; }

static float power_at(const dense_job *job, int row, int bin) {
  return job->power[(size_t)row * job->samples + bin];
}

static int is_above(const dense_job *job, int row, int bin) {
  return power_at(job, row, bin) > job->threshold * job->noise[bin];
}

static int repeats(const dense_job *job, int row, int stronger, int bin) {
  const float *a = job->cube + 2 * (size_t)(job->cube_rows[row] + job->cube_bins[bin]);
  const float *b = job->cube + 2 * (size_t)(job->cube_rows[stronger] + job->cube_bins[bin]);
  double re = 0, im = 0, own = power_at(job, row, bin);
  for (int m = 0; m < job->channels; m++, a += 2 * (size_t)job->plane, b += 2 * (size_t)job->plane) {
    re += a[0] * b[0] + a[1] * b[1];
    im += a[1] * b[0] - a[0] * b[1];
  }
  double other = own - (re * re + im * im) / power_at(job, stronger, bin);
  return other < job->most_other * own + job->threshold * job->noise[bin];
}

/* A cell's power without noise, and that of its neighbours under the threshold, which hold much of
 * a weak echo. Each of those counts only once. */
static float power_around(const dense_job *job, int row, int bin, uint8_t *is_counted) {
  float own = power_at(job, row, bin) - job->noise[bin], around = 0;
  for (int i = 0; i < 9; i++) {
    int r = wrapped(row + i / 3 - 1, job->chirps), b = wrapped(bin + i % 3 - 1, job->samples);
    uint8_t *mark = is_counted + (size_t)r * job->samples + b;
    if (*mark || is_above(job, r, b)) continue;
    *mark = 1;
    around += power_at(job, r, b) - job->noise[b];
  }
  return (own > 0 ? own : 0) + (around > 0 ? around : 0);
}

/* As `peak_offset` in radar/signal/transforms.py, along the axis of this step. */
static float offset_along(const dense_job *job, int row, int bin, int down, int across) {
  float size[3];
  for (int i = -1; i <= 1; i++) {
    float power = power_at(job, wrapped(row + i * down, job->chirps),
                           wrapped(bin + i * across, job->samples));
    size[i + 1] = power > job->noise[bin] ? sqrtf(power - job->noise[bin]) : 0;
  }
  return 2 * (size[2] - size[0]) / (size[0] + 2 * size[1] + size[2] + 1e-30f);
}

/* Returns the number of cells, or -1 if memory ran out. */
EXPORT int cadmm_dense_cells(const dense_job *job) {
  int chirps = job->chirps, count = 0;
  size_t room = (size_t)chirps * job->samples;
  /* For one range bin: the rows above the threshold, the row that each repeats, and its power. */
  int32_t *rows = calloc(3 * chirps * sizeof(int32_t) + room, 1);
  if (!rows) return -1;
  int32_t *source = rows + chirps;
  float *total = (float *)(source + chirps);
  uint8_t *is_counted = (uint8_t *)(total + chirps);
  for (int bin = 0; bin < job->samples; bin++) {
    int above = 0;
    for (int row = 0; row < chirps; row++) rows[above] = row, above += is_above(job, row, bin);
    for (int i = 0; i < above; i++) {
      int row = rows[i], before = wrapped(row - 1, chirps), after = wrapped(row + 1, chirps);
      int stronger = power_at(job, before, bin) > power_at(job, after, bin) ? before : after;
      int is_slope = power_at(job, stronger, bin) > power_at(job, row, bin);
      source[row] = is_slope && repeats(job, row, stronger, bin) ? stronger : row;
      total[row] = 0;
    }
    for (int i = 0; i < above; i++) {
      int row = rows[i];
      while (source[row] != row) row = source[row];
      total[row] += power_around(job, rows[i], bin, is_counted);
    }
    for (int i = 0; i < above; i++) {
      int row = rows[i];
      if (source[row] != row) continue;
      float doppler = offset_along(job, row, bin, 1, 0);
      job->places[count] = row;
      job->places[room + count] = bin;
      job->values[count] = doppler < -0.5f ? -0.5f : doppler > 0.5f ? 0.5f : doppler;
      job->values[room + count] = offset_along(job, row, bin, 0, 1);
      job->values[2 * room + count++] = total[row] / power_at(job, row, bin);
    }
  }
  free(rows);
  return count;
}
