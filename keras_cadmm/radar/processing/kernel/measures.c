/* Where each target lies between the bins, how well that is known, and what it loses there. It
 * follows ../interpolation.py, which has the values of the constants. Pairs of values hold the
 * Doppler axis first, and then the range. */

#include <stdlib.h>

#include "targets.h"

#define RIDGE 1e-6 /* keeps the amplitudes of two equal waves finite */

typedef struct {
  int32_t still_reach_bins;
  float variance_in_the_middle, more_variance_at_the_edge, width_deviations, point_width_bins;
  float farthest_bins, most_noise_gain;
} measure_constants;

typedef struct {
  cell_map map;
  cell_table cells;    /* the fitted ones, whose snapshots are aligned here */
  cell_table recorded; /* those that `index` refers to */
  target_table targets;
  const measure_constants *constants;
  int32_t is_dense;
  double stretch_a_bin;     /* of a peak, for each Doppler bin of its target */
  const float *places;      /* [2][channels], x and z in wavelengths, negated for the other sign */
  const int64_t *index;     /* [cells], rising */
  const uint8_t *is_bounce; /* [cells] */
  int32_t count;            /* of all targets */
  double *out;              /* [6][count], the fields of `Measures` */
} measures_job;

typedef struct {
  double offsets[2], widths[2];
} place;

typedef struct {
  double re, im;
} complex_number;

static complex_number times(complex_number a, complex_number b) {
  return (complex_number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* Adds conj(a) b to the sum. */
static void add_overlap(complex_number *sum, complex_number a, complex_number b) {
  sum->re += a.re * b.re + a.im * b.im, sum->im += a.re * b.im - a.im * b.re;
}

/* `excess_width` of ../windows.py. */
static double excess_width(const double sizes[3]) {
  return (2 * sizes[0] - sizes[1]) / (sizes[0] + sizes[1] + 1e-300) +
         (2 * sizes[2] - sizes[1]) / (sizes[2] + sizes[1] + 1e-300);
}

/* The cell so many steps from one of the table's, along an axis. */
static size_t beside(const cell_map *map, const cell_table *cells, size_t i, int axis, int step) {
  int row = row_of(cells->doppler_bin[i], map->chirps), bin = (int)cells->range_bin[i];
  return axis ? cell_at(map, row, bin + step) : cell_at(map, row + step, bin);
}

static place place_of_cell(const measures_job *job, int i) {
  place p = {{doppler_offset_of(&job->cells, i), range_offset_of(&job->cells, i)}, {0, 0}};
  for (int axis = 0; axis < 2; axis++) {
    double sizes[3];
    for (int step = -1; step <= 1; step++)
      sizes[step + 1] = sqrtf(job->map.power[beside(&job->map, &job->cells, i, axis, step)]);
    p.widths[axis] = excess_width(sizes);
  }
  return p;
}

/* Whether no other row of targets comes from the same recorded cell. */
static int has_own_cell(const measures_job *job, int i) {
  const int64_t *index = job->index;
  return (!i || index[i - 1] != index[i]) &&
         (i + 1 == job->cells.count || index[i + 1] != index[i]);
}

/* Each row has the overlaps of one wave: with all waves, and with the 6 cells of the cross. Then
 * comes a row of the unit matrix. Gauss and Jordan turn these into amplitudes and the inverse. */
#define CROSS 6
typedef complex_number equations[MOST_TARGETS][2 * MOST_TARGETS + CROSS];

static void add_channel(const measures_job *job, int i, int m, const double (*sines)[2],
                        const size_t *cross, equations rows) {
  int count = job->targets.count[i], channels = job->cells.channels;
  const float *fitted = snapshot_of(&job->cells, i) + 2 * m;
  const float *own = snapshot_of(&job->recorded, job->index[i]) + 2 * m;
  double own_power = (double)own[0] * own[0] + (double)own[1] * own[1] + 1e-60;
  complex_number correction = {0, 0}, values[MOST_TARGETS + CROSS];
  add_overlap(&correction, (complex_number){own[0] / own_power, own[1] / own_power},
              (complex_number){fitted[0], fitted[1]});
  for (int k = 0; k < count; k++) {
    double turns = sines[k][0] * job->places[m] + sines[k][1] * job->places[channels + m];
    float radians = (float)(TURN_RADIANS * (turns - floor(turns + 0.5)));
    values[k] = (complex_number){cosf(radians), sinf(radians)};
  }
  for (int c = 0; c < CROSS; c++) {
    const float *y =
        job->map.cube + 2 * (m * (size_t)job->map.plane + job->map.cube_places[cross[c]]);
    values[count + c] = times((complex_number){y[0], y[1]}, correction);
  }
  for (int k = 0; k < count; k++)
    for (int c = 0; c < count + CROSS; c++) add_overlap(&rows[k][c], values[k], values[c]);
}

/* The matrix is positive definite, so its own diagonal serves as the pivots. */
static void eliminate(equations rows, int count) {
  int width = 2 * count + CROSS;
  for (int k = 0; k < count; k++) {
    double inverse = 1 / rows[k][k].re;
    for (int c = 0; c < width; c++) rows[k][c].re *= inverse, rows[k][c].im *= inverse;
    for (int l = 0; l < count; l++) {
      complex_number factor = rows[l][k];
      for (int c = 0; l != k && c < width; c++) {
        complex_number part = times(factor, rows[k][c]);
        rows[l][c].re -= part.re, rows[l][c].im -= part.im;
      }
    }
  }
}

/* Gives each target of a shared cell its own place, by its amplitudes in the cells around. */
static void place_apart(const measures_job *job, int i, place *places) {
  const measure_constants *constants = job->constants;
  int count = job->targets.count[i];
  double sines[MOST_TARGETS][2];
  size_t cross[CROSS];
  equations rows;
  for (int c = 0; c < CROSS; c++)
    cross[c] = beside(&job->map, &job->recorded, job->index[i], c / 3, c % 3 - 1);
  for (int k = 0; k < count; k++) {
    find_sines(&job->targets, i, k, 0, sines[k]);
    for (int c = 0; c < 2 * count + CROSS; c++)
      rows[k][c] = (complex_number){c == k ? RIDGE : c == count + CROSS + k, 0};
  }
  for (int m = 0; m < job->cells.channels; m++)
    add_channel(job, i, m, (const double(*)[2])sines, cross, rows);
  eliminate(rows, count);

  /* Taking out what stands still bends the rows around zero speed. */
  int is_bent =
      job->map.skipped >= 0 && llabs(job->cells.doppler_bin[i]) <= constants->still_reach_bins;
  for (int k = 0; k < count; k++) {
    double noise_gain = job->cells.channels * rows[k][count + CROSS + k].re;
    for (int axis = is_bent; axis < 2 && noise_gain < constants->most_noise_gain; axis++) {
      double sizes[3];
      for (int step = 0; step < 3; step++) {
        complex_number amplitude = rows[k][count + 3 * axis + step];
        sizes[step] = sqrt(amplitude.re * amplitude.re + amplitude.im * amplitude.im);
      }
      double offset = peak_offset(sizes[0], sizes[1], sizes[2]);
      if (fabs(offset) < constants->farthest_bins)
        places[k].offsets[axis] = offset, places[k].widths[axis] = excess_width(sizes);
    }
  }
}

static void write_target(const measures_job *job, int i, int slot, place p, size_t at) {
  const measure_constants *c = job->constants;
  const cell_table *cells = &job->cells;
  double size = size_of(&job->targets, i, slot), power = fmax(size * size, 1e-300);
  double noise = fmax(cells->noise[i], 1e-300);
  double snr = cells->channels * power / (noise + cells->extra_noise[i]);
  double of_a_point = c->point_width_bins + c->width_deviations / sqrt(snr), extents[2];
  for (int axis = 0; axis < 2; axis++) extents[axis] = fmax(fabs(p.widths[axis]) - of_a_point, 0);
  if (job->is_dense && extents[1] == 0 && has_own_cell(job, i)) {
    double of_cell = range_offset_of(&job->recorded, job->index[i]);
    if (fabs(of_cell) < c->farthest_bins) p.offsets[1] = of_cell;
  }

  double widening = job->stretch_a_bin * cells->doppler_bin[i];
  double stretch = sqrt(1 + widening * widening), kept_share = 1, deviations[2];
  for (int axis = 0; axis < 2; axis++) {
    double offset = fabs(p.offsets[axis]), to_the_edge = fmin(4 * offset * offset, 1);
    double variance = c->variance_in_the_middle + c->more_variance_at_the_edge * to_the_edge;
    deviations[axis] = sqrt(variance / snr + fmin(extents[axis] * extents[axis], 1. / 12));
    kept_share *= hann_response(fmin(offset * stretch, c->farthest_bins));
  }
  const double measures[] = {
      cells->doppler[i] + (p.offsets[0] - doppler_offset_of(cells, i)) / cells->chirps,
      cells->range_bin[i] + p.offsets[1],
      deviations[0],
      deviations[1],
      kept_share,
      power / noise,
  };
  for (size_t k = 0; k < 6; k++) job->out[k * job->count + at] = measures[k];
}

EXPORT int cadmm_measure_targets(const measures_job *job) {
  for (int i = 0, at = 0; i < job->cells.count; i++) {
    int count = job->targets.count[i];
    place places[MOST_TARGETS], of_cell = place_of_cell(job, i);
    for (int slot = 0; slot < count; slot++) places[slot] = of_cell;
    if (count > 1 && !job->is_bounce[i] && !job->targets.saturated[i] && has_own_cell(job, i))
      place_apart(job, i, places);
    for (int slot = 0; slot < count && at < job->count; slot++)
      write_target(job, i, slot, places[slot], at++);
  }
  return 0;
}
